// Every public header in a second translation unit, so that a missing `inline` fails to link.

#include <specsync/instantiate.hpp>
#include <specsync/io.hpp>
#include <specsync/simulation.hpp>

#ifdef INSTANTIATE_ONCE
SPECSYNC_INSTANTIATE(2);
#endif
