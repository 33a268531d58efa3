"""Three established stereo matchers, for the cloud-height retrieval to be measured against.

Each takes `images` (camera, line, sample) of reflectance, `view_zenith` in degrees (forward positive), and `pixel_size`
and ascending `candidates` in metres. It returns heights on the pixels of the camera nearest nadir, NaN where it has
none. A cloud at height h shows at line + h tan(view_zenith) / pixel_size. Pixels that are NaN match nothing.
"""

import cv2
import numba
import numpy as np
from scipy import ndimage


def m2(
    images: np.ndarray, view_zenith: np.ndarray, pixel_size: float, candidates: np.ndarray, patch: int = 15
) -> np.ndarray:
    """MISR's M2 metric (Muller et al. 2002, equation 1) at whole shifts, with a parabola, averaged over pairs.

    Patches lose their mean and are divided by their range; the sum of their absolute differences is divided by the
    reference's sum of absolute values. MISR's threshold and ambiguity test are left out, so no match is refused.
    """
    nadir, rates = _parallax(view_zenith, pixel_size)
    reference = _with_mean_and_scale(images[nadir], patch)
    heights = []
    for camera, rate in rates.items():
        other, shifts = _with_mean_and_scale(images[camera], patch), _whole_shifts(candidates, rate)
        peak = _Peak(images.shape[1:])
        for shift in shifts:
            peak.add(-_m2_mismatch(reference, other, shift, patch))
        heights.append(peak.place(shifts) / rate)
    return _average(heights, list(rates.values()), candidates)


def spline_correlation(
    images: np.ndarray, view_zenith: np.ndarray, pixel_size: float, candidates: np.ndarray, patch: int = 15
) -> np.ndarray:
    """Normalised correlation with the nadir camera after cubic-spline resampling, averaged over the other cameras."""
    nadir, rates = _parallax(view_zenith, pixel_size)
    reference, reference_gaps = _centred(images[nadir])
    reference_mean, reference_scale = _mean_and_inverse_sd(reference, patch)
    reference_scale[ndimage.maximum_filter(reference_gaps, patch)] = np.nan
    margin = int(np.abs(candidates).max() * max(map(abs, rates.values()))) + 3
    splines = {camera: _Spline(images[camera], margin, patch) for camera in rates}

    peak = _Peak(reference.shape)
    for height in candidates:
        total, cameras = np.zeros_like(reference), np.zeros_like(reference)
        for camera, spline in splines.items():
            moved, seen = spline.shifted(height * rates[camera])
            mean, scale = _mean_and_inverse_sd(moved, patch)
            total += (_window_mean(moved * reference, patch) - mean * reference_mean) * scale * seen
            cameras += seen
        with np.errstate(invalid="ignore"):
            peak.add(total / cameras * reference_scale)
    return peak.place(candidates)


def sgbm(
    images: np.ndarray, view_zenith: np.ndarray, pixel_size: float, candidates: np.ndarray, patch: int = 15
) -> np.ndarray:
    """OpenCV's semi-global matcher along eight paths, averaged over pairs."""
    nadir, rates = _parallax(view_zenith, pixel_size)
    # OpenCV adds costs in 16 bits, which larger blocks overflow; it recommends 3 to 11.
    block = min(patch, 11)
    heights = []
    for camera, rate in rates.items():
        # OpenCV's disparity runs along rows, and against our shift.
        disparities = -_whole_shifts(candidates, rate)
        least, count = int(disparities.min()), -(-len(disparities) // 16) * 16
        margin = abs(least) + count
        pair = [np.pad(_bytes(images[k]).T, ((0, 0), (margin, margin)), mode="edge") for k in (nadir, camera)]
        matcher = cv2.StereoSGBM.create(
            minDisparity=least,
            numDisparities=count,
            blockSize=block,
            # The usual 8 and 32 pull sloping cloud tops towards whole pixels, which doubles the error.
            P1=block**2 // 2,
            P2=16 * block**2,
            disp12MaxDiff=1,
            preFilterCap=63,
            uniquenessRatio=5,
            speckleWindowSize=50,
            speckleRange=2,
            mode=cv2.STEREO_SGBM_MODE_HH,
        )
        disparity = matcher.compute(*map(np.ascontiguousarray, pair))[:, margin:-margin].T / 16
        lines = np.rint(np.arange(len(disparity))[:, None] - disparity).astype(int)
        inside = lines.clip(0, len(lines) - 1)
        seen = (lines == inside) & np.isfinite(images[nadir] + np.take_along_axis(images[camera], inside, axis=0))
        searched = (disparity >= least) & (disparity <= disparities.max())
        heights.append(np.where(seen & searched, -disparity / rate, np.nan))
    return _average(heights, list(rates.values()), candidates)


class _Peak:
    """Each pixel's best score in a stream of maps, with the scores on either side of it. NaN is never best."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.best = np.full(shape, -np.inf, np.float32)
        self.before, self.after, self.previous = np.full((3, *shape), np.nan, np.float32)
        self.index, self.just_improved, self.count = np.zeros(shape, np.int32), np.zeros(shape, bool), 0

    def add(self, score: np.ndarray) -> None:
        np.copyto(self.after, score, where=self.just_improved)
        self.just_improved = score > self.best
        np.copyto(self.before, self.previous, where=self.just_improved)
        np.copyto(self.index, self.count, where=self.just_improved)
        np.fmax(self.best, score, out=self.best)
        self.previous, self.count = score, self.count + 1

    def place(self, positions: np.ndarray) -> np.ndarray:
        """The top of the parabola through the three, given where each map was scored."""
        with np.errstate(invalid="ignore", divide="ignore"):
            step = (self.after - self.before) / (2 * (2 * self.best - self.before - self.after))
        step = np.where(np.isfinite(step) & ~self.just_improved, step, 0)
        return np.where(np.isfinite(self.best), np.interp(self.index + step, np.arange(self.count), positions), np.nan)


class _Spline:
    """An image that can be moved along its lines by less than `margin`; the prefilter runs once."""

    def __init__(self, image: np.ndarray, margin: int, patch: int) -> None:
        values, gaps = _centred(image)
        padding = ((margin, margin), (0, 0))
        self.coefficients = np.pad(ndimage.spline_filter1d(values, axis=0, output=np.float32), padding, mode="reflect")
        self.seen = np.pad(~ndimage.maximum_filter(gaps, (patch + 4, patch)), padding).astype(np.float32)
        self.margin, self.lines = margin, len(image)

    def shifted(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """The image at line + `shift`, and one where that is inside it with no gap in the window, else zero."""
        whole, part = divmod(float(shift), 1)
        rest = 1 - part
        taps = (rest**3 / 6, 2 / 3 - part**2 + part**3 / 2, 2 / 3 - rest**2 + rest**3 / 2, part**3 / 6)
        first = self.margin + int(whole) - 1
        moved = taps[0] * self.coefficients[first:][: self.lines]
        for line, tap in enumerate(taps[1:], first + 1):
            moved += tap * self.coefficients[line:][: self.lines]
        return moved, self.seen[self.margin + round(shift) :][: self.lines]


def _parallax(view_zenith: np.ndarray, pixel_size: float) -> tuple[int, dict[int, float]]:
    """The camera nearest nadir, and each other camera's shift from it in lines per metre of height."""
    nadir, rates = int(np.abs(view_zenith).argmin()), np.tan(np.radians(view_zenith)) / pixel_size
    return nadir, {camera: float(rate - rates[nadir]) for camera, rate in enumerate(rates) if camera != nadir}


def _whole_shifts(candidates: np.ndarray, rate: float) -> np.ndarray:
    """Those that span the candidates, and one more at each end for the parabola."""
    shifts = np.asarray(candidates) * rate
    return np.arange(int(np.floor(shifts.min())) - 1, int(np.ceil(shifts.max())) + 2)


def _average(heights: list[np.ndarray], rates: list[float], candidates: np.ndarray) -> np.ndarray:
    """The mean over the pairs that found a height, weighted as if their errors were alike in pixels."""
    weights = np.square(rates)[:, None, None] * np.isfinite(heights)
    with np.errstate(invalid="ignore"):
        mean = (weights * np.nan_to_num(heights)).sum(axis=0) / weights.sum(axis=0)
    return mean.clip(np.min(candidates), np.max(candidates))


def _centred(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image less its mean, which spares float32 variances from cancellation, and its gaps, which become zero."""
    gaps = ~np.isfinite(image)
    return np.where(gaps, 0, image - image[~gaps].mean()).astype(np.float32), gaps


def _window_mean(image: np.ndarray, patch: int) -> np.ndarray:
    # A running sum of whole lines is several times faster than SciPy's filter, which strides down each column.
    across = ndimage.uniform_filter1d(image, patch, axis=1, mode="mirror")
    padded = np.pad(across, ((patch // 2, patch // 2), (0, 0)), mode="reflect")
    total = padded[: patch - 1].sum(axis=0, dtype=float)
    for line, mean in enumerate(across):
        total += padded[line + patch - 1]
        mean[:] = total
        total -= padded[line]
    across /= patch
    return across


def _mean_and_inverse_sd(image: np.ndarray, patch: int) -> tuple[np.ndarray, np.ndarray]:
    mean = _window_mean(image, patch)
    return mean, 1 / np.sqrt(np.maximum(_window_mean(image * image, patch) - mean * mean, 1e-9))


def _with_mean_and_scale(image: np.ndarray, patch: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image padded by half a patch, each patch's mean, and one over its range (NaN if flat or near a gap)."""
    values, gaps = _centred(image)
    spread = ndimage.maximum_filter(values, patch, mode="mirror") - ndimage.minimum_filter(values, patch, mode="mirror")
    spread[(spread == 0) | ndimage.maximum_filter(gaps, patch)] = np.nan
    return np.pad(values, patch // 2, mode="reflect"), _window_mean(values, patch), 1 / spread


@numba.njit(error_model="numpy")
def _m2_mismatch(
    reference: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...], shift: int, patch: int
) -> np.ndarray:
    (here, here_mean, here_scale), (there, there_mean, there_scale) = reference, other
    lines, samples = here_mean.shape
    mismatch = np.full((lines, samples), np.nan, np.float32)
    for line in range(max(0, -shift), min(lines, lines - shift)):
        moved = line + shift
        difference, size = np.zeros(samples, np.float32), np.zeros(samples, np.float32)
        for down, across in np.ndindex(patch, patch):
            ours, theirs = here[line + down, across:], there[moved + down, across:]
            for sample in range(samples):
                one = (ours[sample] - here_mean[line, sample]) * here_scale[line, sample]
                two = (theirs[sample] - there_mean[moved, sample]) * there_scale[moved, sample]
                difference[sample] += abs(one - two)
                size[sample] += abs(one)
        mismatch[line] = difference / size
    return mismatch


def _bytes(image: np.ndarray) -> np.ndarray:
    low, middle, high = np.nanpercentile(image, [0.1, 50, 99.9])
    stretched = (np.nan_to_num(image, nan=middle) - low) / max(high - low, 1e-12)
    return np.rint(255 * stretched.clip(0, 1)).astype(np.uint8)
