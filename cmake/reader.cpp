// The reader, compiled once for the tests and examples.

#include <specsync/io.hpp>

namespace specsync::detail {

template GraphFile<2> read_records(std::string, const std::string&, const ReadOptions&, Source);
template GraphFile<3> read_records(std::string, const std::string&, const ReadOptions&, Source);

}  // namespace specsync::detail
