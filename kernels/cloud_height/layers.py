"""Finding one cloud layer, or a thin sheet and the deck below it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from upsweep.kernels.cloud_height.cells import filled, without_specks
from upsweep.kernels.cloud_height.peel import peeled, residuals
from upsweep.kernels.cloud_height.refine import Refined, refine
from upsweep.kernels.cloud_height.relief import Relief
from upsweep.kernels.cloud_height.scene import Layer, Scene
from upsweep.kernels.cloud_height.screen import Screening, screen, separation
from upsweep.kernels.cloud_height.support import views_agree
from upsweep.kernels.cloud_height.verdict import FEWEST_CELLS
from upsweep.kernels.cloud_height.wind_search import first_wind

# Window radii in cells. A second layer is faint, so its windows start wider, and it must cover more.
_RADII = (1, 2, 4, 8)
_SECOND_RADII = (4, 8)
_FEWEST_SHEET_CELLS = 120
_SHEET = Relief(sd=200.0, range=60.0, smoothness=1.5)


@dataclass(frozen=True, eq=False)
class Found:
    """A layer, with the images in which it was matched: any other layer has been taken out of them."""

    scene: Scene
    refined: Refined
    ambiguous: np.ndarray


def search(scene: Scene) -> Screening:
    return screen(scene, *_first_wind(scene), _RADII)


def one_layer(scene: Scene, relief: Relief) -> Found:
    """The layer whose texture dominates."""
    screening = search(scene)
    start = _without_specks(scene, screening.layer.where(~screening.doubtful))
    return Found(scene, _pruned(scene, _rough(scene, start, relief), relief), screening.doubtful)


def two_layers(scene: Scene, relief: Relief) -> tuple[Found, Found | None]:
    """The lower or only layer, and any upper one. The second is sought in what the first leaves unexplained."""
    screening = search(scene)
    # Two peaks of like height may be the two layers. If no second layer is found, they stay ambiguous.
    level = np.where(screening.ambiguous, np.fmin(screening.layer.level, screening.rival), screening.layer.level)
    first = _rough(scene, _without_specks(scene, replace(screening.layer, level=level)), relief)
    dominant = _widened(_agreed(first), 3)
    rest = scene.showing(residuals(scene, dominant))
    second = screen(rest, *_first_wind(rest), _SECOND_RADII, filled(dominant.level), removed=True)
    both = _sorted(scene, dominant, second.layer.where(~second.ambiguous))
    if both is None:
        return Found(scene, _pruned(scene, first, relief), screening.doubtful), None

    deck, sheet = _refined_in_turn(scene, *both, relief)
    upper = sheet.refined.layer
    upper = upper.where(upper.level - deck.refined.layer.level > separation(scene))
    return (
        replace(deck, ambiguous=screening.doubtful & np.isnan(upper.level)),
        replace(sheet, refined=replace(sheet.refined, layer=upper)),
    )


def _first_wind(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    return first_wind(scene) if scene.wind else (np.zeros(scene.cells), np.zeros(scene.cells))


def _rough(scene: Scene, start: Layer, relief: Relief) -> Refined:
    return refine(scene, start, relief, 2 + 2 * scene.wind)


def _agreed(rough: Refined) -> Layer:
    """Without the cells that a window has wrongly given its neighbours' level."""
    return rough.layer.where(views_agree(rough.misfit) | (rough.misfit.pixels == 0))


def _pruned(scene: Scene, rough: Refined, relief: Relief) -> Refined:
    return refine(scene, replace(rough, layer=_agreed(rough)), relief, 2)


def _sorted(scene: Scene, first: Layer, second: Layer) -> tuple[Layer, Layer] | None:
    """The deck and the sheet. Either may have been found first, and that may change from place to place."""
    swapped = second.level < first.level
    upper = first.where(swapped, second).where(np.abs(second.level - first.level) > separation(scene))
    upper = _without_specks(scene, upper, _FEWEST_SHEET_CELLS)
    if np.isnan(upper.level).all():
        return None
    around = _widened(upper, 8)
    is_sheet = np.abs(first.level - around.level) < separation(scene)
    lower = _without_specks(scene, second.where(is_sheet, first).where(~is_sheet | np.isfinite(upper.level)))
    if is_sheet.any():
        # With the sheet's level ruled out, small windows can find the deck where the sheet had outshone it.
        guess = _widened(lower, max(scene.cells))
        again = screen(scene, guess.along, guess.across, _RADII, around.level)
        lower = again.layer.where(is_sheet & ~again.ambiguous & (again.layer.level < around.level), lower)
    return _widened(_without_specks(scene, lower), 3), _widened(first.where(is_sheet, upper), 3)


def _refined_in_turn(scene: Scene, lower: Layer, upper: Layer, relief: Relief) -> tuple[Found, Found]:
    deck_start: Layer | Refined = lower
    sheet_start: Layer | Refined = upper
    for turn in range(3):
        above = scene.showing(residuals(scene, lower))
        sheet = sheet_start = refine(above, sheet_start, _SHEET, 1 + scene.wind)
        # What is peeled depends on the deck's level, so it serves for one step only.
        for _ in range(1 if turn else 2):
            images, kept = peeled(scene, lower, sheet.layer)
            deck = deck_start = refine(scene.showing(images), deck_start, relief, 1, kept)
            lower = deck.layer
    settled = np.zeros(scene.cells, bool)
    return Found(scene.showing(images), deck, settled), Found(above, sheet, settled)


def _without_specks(scene: Scene, layer: Layer, fewest: int = FEWEST_CELLS) -> Layer:
    return replace(layer, level=without_specks(layer.level, scene.jump, fewest))


def _widened(layer: Layer, cells: int) -> Layer:
    """Gaps near the layer take its nearest values; refinement will tell whether they belong."""
    gaps = np.isnan(layer.level)
    if gaps.all():
        return layer
    distance, nearest = ndimage.distance_transform_edt(gaps, return_indices=True)
    return Layer(*(values[tuple(nearest)] for values in vars(layer).values())).where(distance <= cells)
