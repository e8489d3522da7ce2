# No data passes through this code, and it builds a quarter faster this way.
add_compile_options($<$<CONFIG:Release>:-O1>)

add_subdirectory(common)
add_subdirectory(controller)
add_subdirectory(node)
add_subdirectory(app)
