// The reader, the writer, and the ranges and bearings, compiled once for the tests and examples.

#include <specsync/io.hpp>

namespace specsync {

SPECSYNC_DETAIL_FILE_TEMPLATES(template, 2);
SPECSYNC_DETAIL_FILE_TEMPLATES(template, 3);

}  // namespace specsync
