// What solves graphs of similarities, compiled once for the tests and examples.

#include <specsync/detail/similarity/similarity_scaling.hpp>
