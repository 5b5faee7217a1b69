// Each public header begins with this and ends with pop_macros.hpp, so neither has an include
// guard. Between them, the min and max macros of <windows.h> are hidden.

#pragma push_macro("min")
#pragma push_macro("max")
#undef min
#undef max
