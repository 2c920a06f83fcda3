"""pycolmap's two mappers."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import pycolmap

from splathloc.captures.sfm.pieces import MIN_PARALLAX, MIN_POINTS
from splathloc.progress import track

_TRACKS_FOR_EACH_PHOTO = 150  # for the first solution; the rest are triangulated afterwards
_ITERATIONS = 30  # of a bundle adjustment


@dataclass(frozen=True)
class Mappers:
    database: Path
    photos: int
    calibrated: bool  # by the user
    seed: int
    threads: int

    def globally(self) -> list[pycolmap.Reconstruction]:
        """Solves for all photos at once (Pan et al., 2024), which spreads a loop's drift over the loop."""
        options = pycolmap.GlobalPipelineOptions(num_threads=self.threads, random_seed=self.seed)
        # At a corner, a few thin links with wrong rotations would outvote the one good link.
        averaging = options.mapper.rotation_averaging
        averaging.reweighting = pycolmap.RotationAveragingReweighting.INLIER_MATCH_COUNT
        options.mapper.track_required_tracks_per_view = _TRACKS_FOR_EACH_PHOTO
        options.mapper.ba_num_iterations = 2
        options.mapper.skip_retriangulation = True
        adjustment = options.mapper.bundle_adjustment
        adjustment.refine_focal_length = adjustment.refine_extra_params = not self.calibrated
        adjustment.ceres.solver_options.max_num_iterations = _ITERATIONS
        # Calibration rewrites the database, and what it finds may be wrong where the global mapper fails.
        copy = shutil.copyfile(self.database, self._emptied("global") / "calibrated.db")
        for _ in track([copy], "Solving for all poses"):
            if not self.calibrated:
                calibration = pycolmap.ViewGraphCalibrationOptions(random_seed=self.seed)
                calibration.reestimate_relative_pose = False  # which would take longer than the mapper
                pycolmap.calibrate_view_graph(copy, calibration)
            models = pycolmap.global_mapping(copy, copy.parent, copy.parent, options)
        return list(models.values())

    def incrementally(self, files: list[str]) -> list[pycolmap.Reconstruction]:
        """Adds one photo at a time, which is slower, but survives a view graph with many wrong links."""
        options = self._options()
        options.image_names = files
        return self._incremental(options, "")

    def refined(self, model: pycolmap.Reconstruction) -> pycolmap.Reconstruction:
        """With all its points triangulated afresh, and adjusted to them."""
        options, folder = self._options(), self._emptied("triangulated")
        options.ba_global_max_refinements, options.ba_global_max_num_iterations = 1, 3
        adjustment = self._options().get_global_bundle_adjustment()
        adjustment.print_summary = False
        adjustment.ceres.loss_function_type = pycolmap.LossFunctionType.CAUCHY
        adjustment.ceres.solver_options.function_tolerance = 1e-5
        for _ in track([model], "Refining the poses"):
            model = pycolmap.triangulate_points(model, self.database, folder, folder, options=options)
            config = pycolmap.BundleAdjustmentConfig()
            for image_id in model.reg_image_ids():
                config.add_image(image_id)
            config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
            pycolmap.create_default_bundle_adjuster(adjustment, config, model).solve()
        return model

    def extended(self, model: pycolmap.Reconstruction) -> pycolmap.Reconstruction:
        """With every other photo that can be registered to it."""
        options, start = self._options(), self._emptied("piece")
        options.multiple_models = False
        model.write(start)
        return next(iter(self._incremental(options, start)), model)

    def _incremental(
        self, options: pycolmap.IncrementalPipelineOptions, start: Path | str
    ) -> list[pycolmap.Reconstruction]:
        steps, folder = iter(track(range(self.photos), "Registering photos")), self._emptied("incremental")
        models = pycolmap.incremental_mapping(
            self.database, folder, folder, options, start, next_image_callback=lambda: next(steps, None)
        )
        for _ in steps:
            pass
        return list(models.values())

    def _options(self) -> pycolmap.IncrementalPipelineOptions:
        options = pycolmap.IncrementalPipelineOptions(
            num_threads=self.threads, random_seed=self.seed, extract_colors=False, min_model_size=3
        )
        # COLMAP stops at 50 models or 200 starts, which scraps of three photos can use up.
        options.max_num_models = options.init_num_trials = max(options.init_num_trials, self.photos)
        options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
        options.ba_global_max_num_iterations, options.ba_global_max_refinements = _ITERATIONS, 2
        options.structure_less_registration_fallback = False  # it poses photos that no point holds in place
        options.mapper.abs_pose_min_num_inliers = MIN_POINTS
        # A walk goes forward, with little parallax. COLMAP's defaults refuse to start from such a pair, and
        # pass over one after another until a wrong relative pose gives them the angle that they ask for.
        options.mapper.init_max_forward_motion, options.mapper.init_min_tri_angle = 1.0, 2.0
        options.mapper.init_max_error = 1.5
        options.triangulation.min_angle = options.mapper.filter_min_tri_angle = MIN_PARALLAX
        if self.calibrated:
            options.ba_refine_focal_length = options.ba_refine_extra_params = False
            options.mapper.abs_pose_refine_focal_length = options.mapper.abs_pose_refine_extra_params = False
        return options

    def _emptied(self, name: str) -> Path:
        folder = self.database.with_name(name)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        return folder
