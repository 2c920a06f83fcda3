// The part of gsplat's extension module that splathloc calls. compile_gsplat.py builds it.
#include <torch/extension.h>

#include "Ops.h"

#define BIND(name) module.def(#name, &gsplat::name)

PYBIND11_MODULE(TORCH_EXTENSION_NAME, module) {
  pybind11::enum_<gsplat::CameraModelType>(module, "CameraModelType")
      .value("PINHOLE", gsplat::CameraModelType::PINHOLE)
      .export_values();
  BIND(projection_ewa_3dgs_packed_fwd);
  BIND(projection_ewa_3dgs_packed_bwd);
  BIND(spherical_harmonics_fwd);
  BIND(spherical_harmonics_bwd);
  BIND(intersect_tile);
  BIND(intersect_offset);
  BIND(rasterize_to_pixels_3dgs_fwd);
  BIND(rasterize_to_pixels_3dgs_bwd);
}
