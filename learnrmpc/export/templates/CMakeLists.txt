# In your project: add_subdirectory(this folder), and link your target to learnrmpc::stem.
cmake_minimum_required(VERSION 3.13)
project(learnrmpc_stem LANGUAGES C)

add_library(learnrmpc_stem STATIC stem.c stem_replay.c)
add_library(learnrmpc::stem ALIAS learnrmpc_stem)
target_include_directories(learnrmpc_stem PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
set_target_properties(learnrmpc_stem PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang" AND NOT MSVC)
  # With no build type, CMake would not optimise at all.
  target_compile_options(learnrmpc_stem PRIVATE -ffp-contract=off -fno-math-errno $<$<CONFIG:>:-O2>)
  target_link_libraries(learnrmpc_stem PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  add_executable(stem_example examples/stem_example.c)
  target_compile_definitions(stem_example PRIVATE STEM_EXAMPLE)
  target_link_libraries(stem_example PRIVATE learnrmpc::stem)
endif()
