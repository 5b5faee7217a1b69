// One half of the target specsync::compiled.

#include <specsync/instantiate.hpp>

SPECSYNC_INSTANTIATE(3);
