"""One query's search of a site: find a pose in the likeliest block, then hold it to its rivals in others."""

from collections.abc import Iterator
from dataclasses import replace

from splathloc.geometry.pose import Pose
from splathloc.localization.acceptance.rivals import agreement_to_contend, doubts_place, support
from splathloc.localization.acceptance.rules import objection
from splathloc.localization.acceptance.verdict import most_telling
from splathloc.localization.query.prepared import PreparedQuery
from splathloc.localization.query.request import Query, Tracking
from splathloc.localization.query.stopwatch import OutOfTime
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Reason, Route
from splathloc.localization.retrieval.ranking import Ranking
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.site.choice import choose
from splathloc.localization.site.finding import BlockSearch, Finding
from splathloc.localization.site.layout import Layout
from splathloc.localization.site.open_blocks import OpenBlocks
from splathloc.localization.site.probe import judged, probe
from splathloc.scenes.site_map import SiteMap

_GLANCED_AT, _FULL_SEARCHES = 6, 3  # blocks: the best by the place index, and of those the best by matches
_BEYOND_CHANCE = 25  # inliers of a first impression
_MISSES = 2  # look-alikes in a row
_CONTENDS = 0.4  # of the first impression of a block that gave a pose


class SiteSearch:
    def __init__(
        self,
        site: SiteMap,
        blocks: OpenBlocks,
        ranking: Ranking,
        layout: Layout,
        settings: LocalizationSettings,
        query: PreparedQuery,
    ) -> None:
        """`query` is prepared for the site's index."""
        self._site, self._blocks, self._ranking, self._layout = site, blocks, ranking, layout
        self._settings, self._query, self._request = settings, query, query.request
        self._searches: dict[int, BlockSearch] = {}
        self._outcomes: dict[int, Finding | Reason] = {}
        self._first: int | None = None  # the block that the index ranks first

    @property
    def first_impression(self) -> int:
        return self._in(self._likeliest).first_impression if self._query.present else 0

    def run(self) -> Finding | Reason:
        if self._query.region and not self._ranking.within(self._query.region).any():
            return Reason.OUTSIDE_RADIUS
        try:
            if not self._query.present:
                return Reason.NO_TEXTURE
            self._search_blocks()
            if not self._found:
                return most_telling(each for each in self._outcomes.values() if isinstance(each, Reason))
            return self._compared()
        except OutOfTime:
            return Reason.OUT_OF_TIME

    def _search_blocks(self) -> None:
        """Until one gives a pose that is beyond doubt."""
        for number in self._candidates():
            if number not in self._outcomes and self._contends(number):
                self._search(number)
                if not all(map(self._in_doubt, self._found)):
                    return

    def _candidates(self) -> Iterator[int]:
        """Blocks, by ever costlier means."""
        yield from self._at_prior()
        if self.first_impression > self._settings.strong_inliers:
            yield self._likeliest
        ranked = sorted(
            self._ranked(), key=lambda each: -max(_BEYOND_CHANCE, self._in(each).first_impression)
        )
        yield from ranked[:1]
        if not self._found and self._settings.search_roll:
            yield from self._rolled()
        yield from ranked[1:_FULL_SEARCHES]

    def _at_prior(self) -> list[int]:
        """Of the captures that have been there, the one that looks most like the image."""
        prior = self._request.prior
        numbers = self._layout.showing(prior) if prior else []
        if prior is None or len(numbers) < 2:
            return numbers
        fits = [sum(support(each.estimate) for each in probe(self._in(number), prior)) for number in numbers]
        return [numbers[fits.index(max(fits))]]

    @property
    def _likeliest(self) -> int:
        if self._first is None:
            self._first = self._nearest(self._shared(self._query).present[0].upright)
        return self._first

    def _nearest(self, view: QueryView) -> int:
        return int(self._site.index.block_of_view[next(self._ranking.nearest(view, 1))])

    def _ranked(self) -> list[int]:
        rankings = [self._ranking.at_both_sizes(image.upright) for image in self._query.present]
        views = [view for same_rank in zip(*rankings, strict=False) for view in same_rank]
        numbers = self._site.index.block_of_view[views[: self._settings.compared_keyframes * len(rankings)]]
        return list(dict.fromkeys([self._likeliest, *numbers.tolist()]))[:_GLANCED_AT]

    def _rolled(self) -> list[int]:
        """The block that the image fits best when it is turned. The index ranks it upright only."""
        if len(self._site.blocks) <= _FULL_SEARCHES and len(self._searches) == len(self._site.blocks):
            return []
        image, glances = self._query.present[0], []
        for roll in image.other_rolls:
            number = self._nearest(image.view(roll))
            search = self._in(number)
            if number not in self._outcomes and search.query.present:
                (view := search.query.present[0].view(roll)).take_encoding(image.view(roll))
                glances.append((search.pipeline.retrieval.first_impression(view), number))
        return [number for inliers, number in sorted(glances)[-1:] if inliers > _BEYOND_CHANCE]

    def _compared(self) -> Finding | Reason:
        """With the other captures of its place, and with the places that look like it."""
        first = max(self._found, key=lambda each: support(each.estimate))
        probes = self._probed(first.world_from_camera, first)
        for number in self._layout.showing(first.world_from_camera):
            if self._may_have_changed(number, first, probes):
                self._search(number)
        probes += self._look_alikes(first)
        best = choose([*self._found, *probes], self._layout, tracked=self._request.tracking is not None)
        if best is None or (Reason.AMBIGUOUS in self._outcomes.values() and self._in_doubt(best)):
            return Reason.AMBIGUOUS
        if best in self._found:
            return best
        there = first.is_at(best.world_from_camera)
        verdict = judged(best, first.estimate.candidate.route if there else Route.RETRIEVAL)
        return first if there and isinstance(verdict, Reason) else verdict

    def _look_alikes(self, first: Finding) -> list[Finding]:
        """The likeliest first. Many rooms may be furnished alike, so it stops once a few fall short."""
        probes, misses, needed = [], 0, agreement_to_contend(first.estimate)
        for pose in self._layout.look_alikes(first.world_from_camera, self._blocks_by_likeness):
            probes += (found := self._probed(pose, first))
            if found:
                needed = max(needed, *(agreement_to_contend(each.estimate) for each in found))
                contends = any(each.estimate.evidence.patches.agreement >= needed for each in found)
                misses = 0 if contends else misses + 1
            if misses == _MISSES:
                break
        return probes

    def _blocks_by_likeness(self) -> list[int]:
        views = self._ranking.ranked(self._shared(self._query).present[0].upright)
        return list(dict.fromkeys(self._site.index.block_of_view[views].tolist()))

    def _probed(self, world_from_camera: Pose, like: Finding) -> list[Finding]:
        """In each capture that has been there, and has given no pose there yet."""
        region, frame = self._query.region, self._site.info.frame
        if region and region.beyond(frame.points_to_map(world_from_camera.translation)) > 1:
            return []
        done = {each.search.capture for each in self._found if each.is_at(world_from_camera)}
        numbers = [
            each for each in self._layout.showing(world_from_camera) if self._capture(each) not in done
        ]
        if self._query.free_focal:  # the guess at a camera that has fitted may not be a block's first
            request = replace(self._request, camera=like.answer.camera, refine_focal=True)
            searches = [self._prepared(number, request) for number in numbers]
        else:
            searches = list(map(self._in, numbers))
        return [found for search in searches for found in probe(search, world_from_camera, like.estimate)]

    def _may_have_changed(self, number: int, old: Finding, probes: list[Finding]) -> bool:
        """Whether a later capture rejects the pose, and yet knows what the image shows."""
        capture = self._capture(number)
        return (
            capture > old.search.capture
            and number not in self._outcomes
            and self._request.tracking is not Tracking.FOLLOW
            and all(objection(each.estimate) for each in probes if each.search.capture == capture)
            and self._in(number).first_impression > _BEYOND_CHANCE
            and self._contends(number)
        )

    def _search(self, number: int) -> None:
        self._outcomes[number] = outcome = self._in(number).run()
        if outcome is Reason.OUT_OF_TIME:
            raise OutOfTime

    @property
    def _found(self) -> list[Finding]:
        return [each for each in self._outcomes.values() if isinstance(each, Finding)]

    def _in_doubt(self, finding: Finding) -> bool:
        return doubts_place(finding.estimate, self._request.tracking)

    def _contends(self, number: int) -> bool:
        search = self._in(number)
        return all(
            search.first_impression >= _CONTENDS * each.search.first_impression for each in self._found
        )

    def _capture(self, number: int) -> int:
        return self._site.blocks[number].record.capture

    def _in(self, number: int) -> BlockSearch:
        if number not in self._searches:
            self._searches[number] = self._prepared(number, self._request)
        self._shared(self._searches[number].query)
        return self._searches[number]

    def _prepared(self, number: int, request: Query) -> BlockSearch:
        if self._query.stopwatch.deadline.expired:
            raise OutOfTime
        pipeline, record = self._blocks[number], self._site.blocks[number].record
        query = pipeline.prepare(request, self._query.stopwatch)
        query.share_pixels(self._query)
        return BlockSearch(pipeline, query, record.capture, record.registration_sigma)

    def _shared(self, query: PreparedQuery) -> PreparedQuery:
        """Gives it the encodings that have been made for the index or for other blocks."""
        for other in (self._query, *(search.query for search in self._searches.values())):
            theirs = {image.mount.index: image for image in other.images}
            for image in query.images:
                if image.mount.index in theirs:
                    image.upright.take_encoding(theirs[image.mount.index].upright)
        return query
