// One half of the target specsync::compiled_online.

#include <specsync/online.hpp>

template class specsync::OnlineSolver<3>;
