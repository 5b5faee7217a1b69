# Imported targets belong to their folder, so the parent then finds the package a second time.
find_package(specsync REQUIRED)
