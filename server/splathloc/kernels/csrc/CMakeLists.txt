cmake_minimum_required(VERSION 3.18)
project(splathloc_kernels LANGUAGES CXX)

option(SPLATHLOC_SANITIZE "Build with AddressSanitizer" OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(OpenMP)

# One extension module for each instruction set. In a single module, the linker could hand the
# portable code an AVX-512 copy of some inline function.
function(add_kernels isa)
  set(target _kernels_${isa})
  nanobind_add_module(${target} NOMINSIZE NOSTRIP NB_DOMAIN splathloc_${isa}
    bindings.cpp project.cpp bin.cpp composite.cpp loss.cpp adam.cpp stereo.cpp
    matching_bindings.cpp convolve.cpp keypoints.cpp vlad.cpp match.cpp support.cpp
    resample.cpp band_pass.cpp align.cpp place.cpp
    solver_bindings.cpp ransac.cpp solve.cpp
    refinement_bindings.cpp slack.cpp evidence.cpp certainty.cpp round.cpp)
  target_compile_features(${target} PRIVATE cxx_std_17)
  target_compile_definitions(${target} PRIVATE MODULE=${target})
  target_compile_options(${target} PRIVATE -O3 -Wall -fno-math-errno -fno-trapping-math -fopenmp-simd ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${target} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  if(SPLATHLOC_SANITIZE)
    target_compile_options(${target} PRIVATE -fsanitize=address -fno-omit-frame-pointer -g -O1)
    target_link_options(${target} PRIVATE -fsanitize=address)
  endif()
  install(TARGETS ${target} LIBRARY DESTINATION splathloc/kernels)
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni
    -mprefer-vector-width=512)
endif()
