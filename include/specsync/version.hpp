#pragma once

// CMakeLists.txt reads the project's version from this line.
#define SPECSYNC_VERSION "0.4.0"
