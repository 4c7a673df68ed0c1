# One plain shared library for each instruction set. Apart, they cannot share a function that the
# processor lacks the instructions for, and cpu/library.py loads the one that fits.
cmake_minimum_required(VERSION 3.18...4.0)
project(jaxou LANGUAGES CXX)

option(JAXOU_ALL_PROCESSORS "Build fast kernels for every x86-64 processor, not only this one" OFF)
option(JAXOU_STRICT "Treat warnings as errors" OFF)
option(JAXOU_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The native kernels need GCC or Clang, on Linux or macOS")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import jaxlib.version as v, os; print(v.__version__, os.path.dirname(v.__file__), sep=';')"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)
if(NOT jaxlib)
  message(FATAL_ERROR "The native kernels need the headers of jaxlib")
endif()
list(GET jaxlib 0 jaxlib_version)
list(GET jaxlib 1 jaxlib_folder)
include_directories(SYSTEM "${jaxlib_folder}/include")
include_directories(. cpu)  # the second for "machine.h"

# So that a checkout notices a library that was built from other sources.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS core/*.h cpu/*.cc cpu/*.h)
list(SORT sources)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 "${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")
set_source_files_properties(
  cpu/exports.cc PROPERTIES COMPILE_DEFINITIONS
                        "JAXOU_JAXLIB=\"${jaxlib_version}\";JAXOU_DIGEST=\"${digest}\"")

# The error-free sums need every rounding to stay where it is written, whatever CXXFLAGS says.
add_compile_options(-Wall -Wextra -Wno-psabi -fno-fast-math -ffp-contract=off -fno-math-errno
                    -fno-trapping-math)
if(JAXOU_STRICT)
  add_compile_options(-Werror)
endif()
if(JAXOU_SANITIZE)
  add_compile_options(-g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  # With forced inlining, instrumenting the chain's kernel takes over ten minutes.
  add_compile_definitions(always_inline=hot flatten=hot)
  add_link_options(-fsanitize=address,undefined)
endif()
find_package(Threads REQUIRED)

add_library(common OBJECT cpu/exports.cc cpu/lapack.cc cpu/threads.cc)
target_compile_options(common PRIVATE -O1)

# A kernel is compiled once for each type of entry, JAXOU_ENTRY.
file(GLOB real_kernels CONFIGURE_DEPENDS cpu/kernels/*.cc)
set(complex_kernels cpu/kernels/inverse.cc cpu/kernels/small.cc cpu/kernels/solve.cc)

# Optimising takes most of the build's time, so it goes where most of the work is. A kernel goes
# down one of the three levels if it is not in float64, and one if it is not among these.
set(busiest "/(solve|small|chain|network)\\.cc$")

function(add_kernels name level0 level1 level2)
  add_library(${name} MODULE $<TARGET_OBJECTS:common>)
  target_link_libraries(${name} PRIVATE Threads::Threads)
  set_target_properties(${name} PROPERTIES PREFIX "libjaxou_" SUFFIX ".so")
  foreach(entry "double" "float" "Complex<double>" "Complex<float>")
    set(kernels ${real_kernels})
    if(entry MATCHES "Complex")
      set(kernels ${complex_kernels})
    endif()
    foreach(kernel IN LISTS kernels)
      if(JAXOU_SANITIZE)
        set(level -Og)
      elseif(entry STREQUAL "double" AND kernel MATCHES "${busiest}")
        set(level ${level0})
      elseif(entry STREQUAL "double" OR kernel MATCHES "${busiest}")
        set(level ${level1})
      else()
        set(level ${level2})
      endif()
      get_filename_component(stem ${kernel} NAME_WE)
      string(MAKE_C_IDENTIFIER "${name}_${stem}_${entry}" part)
      add_library(${part} OBJECT ${kernel})
      target_compile_options(${part} PRIVATE ${level} ${ARGN})
      target_compile_definitions(${part} PRIVATE "JAXOU_ENTRY=${entry}")
      target_link_libraries(${name} PRIVATE ${part})
    endforeach()
  endforeach()
  install(TARGETS ${name} LIBRARY DESTINATION jaxou/native/cpu)
endfunction()

if(NOT CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  add_kernels(baseline -O3 "-O2;-ftree-vectorize" -O1)
  return()
endif()

# By default only this processor gets fast kernels. The baseline's run on any other, such as an older
# node of a cluster that shares the installation.
set(avx2 avx2 fma)
set(avx512 ${avx2} avx512f avx512dq avx512vl avx512bw)
set(wanted avx2 avx512)
if(NOT JAXOU_ALL_PROCESSORS AND NOT CMAKE_CROSSCOMPILING)
  include(CheckCXXSourceRuns)
  set(wanted)
  foreach(name avx2 avx512)
    list(JOIN ${name} "\") && __builtin_cpu_supports(\"" features)
    check_cxx_source_runs("int main() { return !(__builtin_cpu_supports(\"${features}\")); }"
                          has_${name})
    if(has_${name})
      set(wanted ${name})
    endif()
  endforeach()
endif()
foreach(name IN LISTS wanted)
  list(TRANSFORM ${name} PREPEND -m)
  add_kernels(${name} -O3 "-O2;-ftree-vectorize" -O1 ${${name}})
endforeach()
if(wanted AND NOT JAXOU_ALL_PROCESSORS)
  add_kernels(baseline -O1 -Og -Og)
else()
  add_kernels(baseline -O2 -O1 -O1)
endif()
