"""The method from top to bottom: propose, refine, score and decide, by ever costlier steps."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple, TypeVar

from splathloc.localization.answer import answer
from splathloc.localization.decide import Decision, decide, is_credible
from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.paper.algorithm_1 import algorithm_1, algorithm_1_rolled, virtual_views
from splathloc.localization.propose import rivals, sources
from splathloc.localization.propose.block_search import BlockSearch, Source
from splathloc.localization.query.stopwatch import OutOfTime, Stopwatch
from splathloc.localization.results import NotLocalized, Place, Reason, Result
from splathloc.localization.score import WEIGHTS, Weights
from splathloc.localization.site.map_search import MapSearch
from splathloc.localization.tracking.places import told_apart

_QUICK = sources.prior, sources.first_look
_BY_LANDMARKS = (
    *_QUICK,
    *(sources.keypoints, sources.all_images, sources.best_first_look),
    *(sources.rolls, sources.scales, virtual_views),
)
_WITHOUT_LANDMARKS = *_QUICK, sources.weak_first_look, sources.rolls, algorithm_1
_PAPER = sources.prior, algorithm_1, algorithm_1_rolled
_IN_ORDER: tuple[Source, ...] = *_QUICK, sources.weak_first_look, *_BY_LANDMARKS[2:], *_PAPER[1:]

_SEARCHED = 3  # scenes or blocks, of those that give the best first impression
_CONTENDS = 0.4  # of the best first impression
_BEYOND_CHANCE, _EVIDENT = 25, 60  # inliers. With more it contends, as a thinly mapped twin must
_RULED_OUT, _KEPT_PLACES = 0.01, 32  # of the leader's probability; for a stream's next frame

Rivals = Callable[[Hypothesis], list[Hypothesis]]


class Step(NamedTuple):
    source: Source
    blocks: Sequence[BlockSearch]
    shortcut: bool = False  # it leaves out places that a search would compare


class Search:
    """One query's search of one or more maps."""

    def __init__(self, maps: Iterable[MapSearch], stopwatch: Stopwatch, weights: Weights = WEIGHTS) -> None:
        self._given, self._stopwatch, self._weights = maps, stopwatch, weights
        self._maps: dict[str, MapSearch] = {}  # those that contend
        self.hypotheses: list[Hypothesis] = []
        self.log: list[tuple[str, int]] = []  # each step that gave some, and how many there then were
        self._met: list[tuple[Rivals, Hypothesis]] = []
        self._challenged = decide([])  # the last decision whose leader has met its rivals

    def result(self) -> tuple[str | None, Result]:
        """With the scene, if there is a pose."""
        try:
            decision = told_apart(self.decision(), self._weights)
        except OutOfTime:
            if (decision := self._challenged).reason:
                return None, NotLocalized(Reason.OUT_OF_TIME, self._stopwatch.seconds)
        if decision.reason is None:
            assert decision.leader
            return decision.leader.scene, answer(decision.leader, decision.confidence)
        inliers, view = max((each.nearest_view() for each in self._maps.values()), default=(0, ""))
        places = self._places(decision) if decision.reason is Reason.AMBIGUOUS else ()
        return None, NotLocalized(
            decision.reason,
            self._stopwatch.seconds,
            nearest_view=view or None,
            inliers=inliers,
            places=places,
        )

    def decision(self) -> Decision:
        maps = _contending(self._given)
        self._maps = {each.scene: each for each in maps if not each.obstacle}
        if not self._maps:
            return Decision(maps[0].obstacle if maps else Reason.NO_SIMILAR_VIEW)
        decision = decide([])
        for source, blocks, shortcut in self._steps():
            blocks = [block for block in blocks if source in _sources_of(block)]
            for index in dict.fromkeys(image.mount.index for block in blocks for image in block.tried):
                if found := [each for block in blocks for each in block.hypotheses_of(source, index)]:
                    decision = self._with(source, found)
                may_skip = len(self._maps) == 1 and decision.leader and decision.leader.needs_no_search
                if may_skip or not shortcut:
                    self._challenged = decision = self._challenge(decision)
                    if decision.final:
                        return decision
        return decision

    def _places(self, decision: Decision) -> tuple[Place, ...]:
        """One is ruled out only by losing a comparison, since a search may have missed it.

        Odds are not summed from frame to frame, because frames share the flaws of the map.
        """
        places = [
            Place(each.scene, each.scale, each.pose, share < _RULED_OUT * decision.confidence)
            for share, each in decision.shares
            if not each.fault
        ]
        earlier = decision.shares[0][1].search.query.request.places
        unseen = [old for old in earlier if not any(each.is_place(old) for _, each in decision.shares)]
        return (*places, *(old for old in unseen if old.ruled_out))[:_KEPT_PLACES]

    def _steps(self) -> Iterator[Step]:
        maps = list(self._maps.values())
        if len(maps) == 1:
            yield Step(sources.prior, maps[0].at_prior(), shortcut=True)
            yield Step(sources.first_look, [maps[0].likeliest], shortcut=True)
            yield Step(sources.keypoints, maps[0].evident(), shortcut=True)
        blocks = _contending([block for each in maps for block in each.ranked()])
        for source in _IN_ORDER:
            if source is sources.rolls:
                turned = [block for each in maps for block in each.when_turned(blocks)]
                yield Step(sources.first_look, turned, shortcut=True)
                blocks += turned
            yield Step(source, blocks, shortcut=source in _QUICK)

    def _challenge(self, decision: Decision) -> Decision:
        """Holds each place that leads to each kind of rival, once."""
        while (leader := decision.leader) and is_credible(leader, self._weights) and not leader.fault:
            own = self._maps[leader.scene]
            kinds: list[Rivals] = [
                *(rivals.with_keypoints, own.rectified_again, own.other_captures, own.look_alikes),
                *(each.own_look_alikes for each in self._maps.values() if each is not own),
                *(each.open_places for each in self._maps.values()),
                *(rivals.mirror_images, rivals.single_views),
            ]
            met = [kind for kind, earlier in self._met if earlier.agrees_with(leader)]
            for kind in (each for each in kinds if each not in met):
                found = kind(leader)
                self._met += [(kind, each) for each in (leader, *found)]  # they have met one another
                if found:
                    decision = self._with(kind, found)
                    break
            else:
                break
        return decision

    def _with(self, origin: Callable[..., object], found: list[Hypothesis]) -> Decision:
        self.hypotheses += found
        self.log.append((origin.__name__, len(self.hypotheses)))
        for each in found:
            self._maps[each.scene].hypotheses.append(each)
        return decide([each for own in self._maps.values() for each in own.current()], self._weights)


def _sources_of(search: BlockSearch) -> Sequence[Source]:
    if search.settings.verifier == "lightglue":
        return _PAPER
    return _BY_LANDMARKS if search.places else _WITHOUT_LANDMARKS


Searched = TypeVar("Searched", MapSearch, BlockSearch)


def _contending(searches: Iterable[Searched]) -> list[Searched]:
    """The best few. Of those that match no better than chance, the order is kept."""
    rest = iter(searches)
    if len(first := list(islice(rest, 2))) < 2:
        return first

    def merit(each: Searched) -> int:
        return each.first_impression and max(_BEYOND_CHANCE, each.first_impression)

    ranked = heapq.nlargest(_SEARCHED, chain(first, rest), key=merit)
    enough = min(_EVIDENT, _CONTENDS * ranked[0].first_impression)
    return [each for each in ranked if each.first_impression >= enough]
