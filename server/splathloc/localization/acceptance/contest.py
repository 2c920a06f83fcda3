"""The estimates that are in the running for one query, and why others have dropped out."""

from collections.abc import Iterable
from dataclasses import replace

from splathloc.geometry.pose import Pose, separation
from splathloc.localization.acceptance.hints import contradiction
from splathloc.localization.acceptance.rivals import doubts_place, is_one_of_many
from splathloc.localization.acceptance.rules import evidence_kind, is_confirmed, objection
from splathloc.localization.acceptance.verdict import Verdict, choose_place, leader
from splathloc.localization.query.prepared import PreparedQuery
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.results import EvidenceKind, Reason
from splathloc.localization.retrieval.candidate import Candidate, same_place
from splathloc.scenes.manifest import SceneInfo


class Contest:
    def __init__(self, query: PreparedQuery, info: SceneInfo) -> None:
        self._query, self._info = query, info
        self.estimates: list[Estimate] = []
        self.objections: list[Reason] = []
        self._places: list[Candidate] = []  # that keypoints have matched, at any step
        self._imprecise: list[Estimate] = []  # that were dismissed only for their uncertainty
        self._miscalibrated: list[tuple[Pose, float]] = []  # each with how far a better focal length moved it

    def enter(self, estimates: Iterable[Estimate]) -> None:
        """One that contradicts the caller's hints can neither win nor make another ambiguous."""
        for estimate in estimates:
            if reason := contradiction(estimate, self._query, self._info):
                self.objections.append(objection(estimate) or reason)
            else:
                self.estimates.append(estimate)
                self._places += estimate.candidate.compared_with

    @property
    def leader(self) -> Estimate:
        best = leader(self.estimates)
        assert best is not None
        return best

    def is_ripe(self, by_shortcut: bool) -> bool:
        """Whether there is a pose to judge. After a shortcut, no other place has been looked at yet."""
        if not self.estimates or not by_shortcut:
            return bool(self.estimates)
        return not (objection(self.leader) or doubts_place(self.leader, self._query.request.tracking))

    def winner(self) -> Estimate | None:
        """None if two places are tied."""
        return choose_place(self.estimates, tracked=self._query.request.tracking is not None)

    def stands_out(self, winner: Estimate) -> bool:
        return not is_one_of_many(winner, self._places)

    def stays_miscalibrated(self, winner: Estimate) -> bool:
        """Keypoints forgive a wrong lens, so they alone cannot clear a place that has shown one."""
        return evidence_kind(winner) is EvidenceKind.KEYPOINTS and any(
            same_place(pose, winner.camera_from_map, slack) for pose, slack in self._miscalibrated
        )

    def dismiss(self, verdict: Verdict, zoomed: Estimate | None = None) -> None:
        """`zoomed` is the winner's place with a free focal length."""
        self.objections += filter(None, [verdict.objection])
        if zoomed and verdict.objection is Reason.FOCAL_MISMATCH:
            pose = self.leader.camera_from_map
            self._miscalibrated.append((pose, separation(pose, zoomed.camera_from_map)[0]))
        if verdict.objection is Reason.WEAK_MATCHES:
            self._imprecise += filter(is_confirmed, self.estimates)
        self.estimates = []

    def earlier_solutions(self, winner: Estimate) -> list[Estimate]:
        """Of the winner's place and camera."""
        if winner.free_focal or winner.unaided:
            return []
        return [each for each in self._imprecise if same_place(each.camera_from_map, winner.camera_from_map)]

    def by_first_route(self, winner: Estimate) -> Estimate:
        """A prior that a search has only confirmed still counts as the way that the place was found."""
        first = next(
            each for each in self.estimates if same_place(each.camera_from_map, winner.camera_from_map)
        )
        return replace(winner, candidate=replace(winner.candidate, route=first.candidate.route))
