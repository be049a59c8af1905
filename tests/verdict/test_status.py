"""Each way to be wrong gets its own status, and its cure a trusted result."""

import pytest
import torch

import torch_hpr as hpr
from torch_hpr import Status
from torch_hpr.data import HeldOut, distinct_share, read_inputs
from torch_hpr.verdict import assess


def status(b, op, **settings):
    return Status(int(hpr.HuberL12PR(**settings).solve(b, op).status))


def mirrored(positions, axis):
    return torch.where(torch.arange(2) == axis, positions.max() - positions, positions)


@pytest.mark.parametrize(
    ("mistake", "expected"),
    [
        (lambda places: places, Status.SUCCESS),
        (lambda places: places.flip(1), Status.AXES_SWAPPED),
        (lambda places: mirrored(places, 0), Status.ROWS_MIRRORED),
        (lambda places: mirrored(places, 1), Status.COLUMNS_MIRRORED),
        (lambda places: (0.75 * places).round(), Status.WRONG_SCALE),
    ],
)
def test_a_mistake_in_the_positions_is_named(scan, specimen, counts, mistake, expected):
    b = counts(scan.intensity(specimen(scan.signal_shape)), 1000)
    assert status(b, hpr.Ptychography(scan.probe, mistake(scan.positions), scan.signal_shape)) == expected


def test_swapped_illumination_is_named(specimen, counts):
    angles = torch.cartesian_prod(*[torch.arange(-1, 2) * 0.06] * 2)
    right, wrong = (hpr.FourierPtychography((24, 24), a, 0.1, 0.5, 1.6, upsampling=2) for a in (angles, angles.flip(1)))
    assert status(counts(right.intensity(specimen(right.signal_shape, 2)), 1000), wrong) == Status.AXES_SWAPPED


def test_centred_patterns_are_named_in_the_warning(scan, specimen, counts):
    b = torch.fft.fftshift(counts(scan.intensity(specimen(scan.signal_shape, 1)), 1000), (1, 2))
    with pytest.warns(hpr.RecoveryWarning, match="look centred.*ifftshift"):
        hpr.HuberL12PR()(b, scan)


def test_centred_patterns_behind_masks_fit_exactly_and_are_named_all_the_same(rng, specimen):
    op = hpr.CodedDiffraction.random((16, 16), 4, rng)
    assert status(torch.fft.fftshift(op.intensity(specimen((16, 16), 1)), (1, 2)), op) == Status.WRONG_CENTRING


def test_mistakes_in_a_batch_are_told_apart(holograms, specimen, counts):
    b = counts(holograms.intensity(specimen((32, 32), 3)), 100_000)
    solution = hpr.HuberL12PR().solve(torch.stack([b.sqrt(), b, b.flip(0), 0 * b]), holograms)
    assert solution.status.tolist() == [Status.AMPLITUDES_GIVEN, Status.SUCCESS, Status.WRONG_ORDER, Status.SUCCESS]
    assert solution.trusted.tolist() == [False, True, False, True]


def test_a_second_mode_of_the_probe_is_noticed(scan, specimen, counts):
    x, odd = specimen(scan.signal_shape), scan.probe * (torch.arange(24) - 12)
    second = hpr.Ptychography(odd * scan.probe.norm() / odd.norm(), scan.positions, scan.signal_shape)
    assert status(counts(scan.intensity(x).lerp(second.intensity(x), 0.25), 1000), scan) == Status.LOW_CONTRAST


def test_a_complex_row_needs_the_complex_domain_and_then_complex_patterns(rng):
    patterns, row = torch.randn(384, 32, generator=rng).sign(), torch.randn(32, dtype=torch.complex64, generator=rng)
    real = hpr.DenseOperator(patterns)
    assert status(real.intensity(row), real) == Status.COMPLEX_SIGNAL

    solution = hpr.HuberL12PR(domain="complex").solve(real.intensity(row), real)
    assert solution.status == Status.CONJUGATE_FITS
    assert min(hpr.relative_error(solution.x, truth) for truth in (row, row.conj())) < 1e-4

    shifted = hpr.DenseOperator(patterns * 1j ** torch.randint(2, patterns.shape, generator=rng))
    assert status(shifted.intensity(row), shifted) == Status.SUCCESS
    # A real row is its own conjugate.
    assert status(real.intensity(row.real), real, domain="complex") <= Status.NOT_CONVERGED


@pytest.mark.parametrize(("ties", "expected"), [(0, Status.UNLINKED_PARTS), (64, Status.SUCCESS)])
def test_blocks_that_no_reading_ties_together_have_free_signs(rng, ties, expected):
    blocks = torch.block_diag(*torch.randn(2, 96, 8, generator=rng))
    op, x = hpr.DenseOperator(torch.cat([blocks, torch.randn(ties, 16, generator=rng)])), torch.randn(16, generator=rng)
    assert hpr.HuberL12PR().solve(op.intensity(x), op, x0=x).status == expected


def test_two_scans_that_do_not_overlap_have_a_free_phase(scan, specimen):
    op = hpr.Ptychography(scan.probe, torch.cat([scan.positions, scan.positions + torch.tensor([0, 43])]), (43, 86))
    assert status(op.intensity(specimen((43, 86), 1)), op) == Status.UNLINKED_PARTS


def test_a_stagnated_single_pattern_is_not_trusted(specimen):
    op = hpr.FunctionOperator(lambda v: torch.fft.fft2(v, s=(32, 32), norm="ortho"), (14, 14))
    x = specimen((14, 14), 5)
    solution = hpr.HuberL12PR().solve(op.intensity(x), op)
    assert min(hpr.relative_error(solution.x, twin, 2) for twin in (x, x.flip(0, 1).conj())) > 0.2
    assert not solution.trusted


def test_noise_is_no_reason_for_distrust(rng, scan, specimen, counts):
    for op in (scan, hpr.CodedDiffraction.random((24, 24), 8, rng)):
        solution = hpr.HuberL12PR().solve(counts(op.intensity(specimen(op.signal_shape, 1)), 2), op)
        assert solution.trusted
        assert solution.iterations <= 500


def test_every_status_has_advice():
    assert len({member.advice for member in Status}) == len(Status)


def test_one_hologram_is_not_trusted_although_a_sparse_signal_fits_it(rng):
    image = hpr.simulate.phantom("cell", (96, 96), generator=rng)
    op = hpr.Propagation(image.shape, [3000], 0.532, 3.45)
    b = torch.poisson(op.intensity(30 * torch.polar(1 - image / 2, 2 * image)), rng)
    assert hpr.HuberL12PR(prior="pixels").solve(b, op).status == Status.UNDERDETERMINED
    assert status(b, op) == Status.OPEN_PHASE


@pytest.mark.filterwarnings("ignore:.*evanescent")
def test_a_wavelength_in_the_wrong_unit_is_not_trusted(holograms, specimen, counts):
    b = counts(holograms.intensity(specimen((32, 32), 2)), 1000)
    assert status(b, hpr.Propagation((32, 32), holograms.distances, 500, 2.0)) == Status.POOR_FIT


def test_amplitudes_are_named_behind_a_network_too(holograms, specimen, counts):
    b = counts(holograms.intensity(specimen((32, 32), 2)), 1000)
    solution = hpr.UnrolledHPR.from_pretrained("field").solve(torch.stack([b.sqrt(), b]), holograms)
    assert solution.status.tolist() == [Status.AMPLITUDES_GIVEN, Status.SUCCESS]


def test_a_slight_error_in_bright_frames_is_not_taken_for_a_background_of_the_dark_ones(specimen):
    angles = torch.cartesian_prod(*[torch.arange(-2, 3) * 0.07] * 2)
    op = hpr.FourierPtychography((16, 16), angles, 0.1, 0.5, 1.6, upsampling=3)
    x = specimen(op.signal_shape, 0.5)
    solution = assess(1.01 * x, op.intensity(x), op, None)
    assert solution.background == 0
    assert solution.misfit == pytest.approx(0.01, rel=0.05)


def test_a_false_vortex_is_noticed_where_a_scan_overlaps_little(rng, scan, specimen, counts):
    corners = torch.cartesian_prod(*[torch.arange(4) * 10] * 2) + torch.randint(4, (16, 2), generator=rng)
    op = hpr.Ptychography(scan.probe, corners, (57, 57))
    x, axis = specimen(op.signal_shape), torch.arange(57) - 28.25
    b = counts(op.intensity(x), 1000)
    vortex = torch.complex(*torch.meshgrid(axis, axis, indexing="ij")).sgn()
    starts = torch.stack([x * vortex**winding for winding in (0, -3, -1, 1, 3)])
    solution = hpr.HuberL12PR().solve(b.expand(5, -1, -1, -1), op, x0=starts)
    errors = hpr.relative_error(solution.x[:, 8:-8, 8:-8], x[8:-8, 8:-8], ndim=2)
    doubted = solution.status == Status.AMBIGUOUS
    assert solution.trusted[0]
    assert errors[0] < 0.05
    assert doubted.any()
    assert (errors[doubted] > 0.1).all()


def test_repeated_exposures_determine_nothing_new(specimen):
    op = hpr.Propagation((32, 32), [300.0] * 4, 0.5, 2.0)
    x = specimen((32, 32), 1.5)
    # The hologram's modulus, sent back with a flat phase, fits every exposure exactly.
    other = op.adjoint(op(x).abs().cfloat()) / 4
    assert hpr.relative_error(other, x, 2) > 0.1
    assert assess(other, op.intensity(x), op, None).status == Status.UNDERDETERMINED


def test_repeats_are_found_in_any_order_and_held_out_together():
    op = hpr.Propagation((24, 24), [300.0, 100.0, 300.0, 700.0, 100.0], 0.5, 2.0)
    problem = read_inputs(torch.ones(5, 24, 24), op, None, None, "complex", where_lit=True).problem
    assert distinct_share(problem) == pytest.approx(0.6)
    for whole_frames in (False, True):
        kept = HeldOut.of(problem, problem.full_signal(1), whole_frames).kept.view(5, -1)
        assert torch.equal(kept[[0, 1]], kept[[2, 4]])
        assert not torch.equal(kept[0], kept[1])


@pytest.mark.parametrize(("factor", "power", "expected"), [(1.5, 1, Status.WRONG_SCALE), (1, 2, Status.SQUARED_TWICE)])
def test_wrong_distances_are_told_from_a_wrong_power(holograms, specimen, counts, factor, power, expected):
    b = counts(holograms.intensity(specimen((32, 32), 2)), 10_000) ** power
    assert status(b, hpr.Propagation((32, 32), factor * holograms.distances, 0.5, 2.0), prior="pixels") == expected


def test_a_turned_scan_is_named(scan, specimen, counts):
    x, middle = specimen(scan.signal_shape), scan.positions.float().mean(0)
    turned = (scan.positions - middle) @ torch.tensor([[0.96, 0.28], [-0.28, 0.96]]) + middle
    told = hpr.Ptychography(scan.probe, (turned - turned.amin(0)).round(), (50, 50))
    assert status(counts(scan.intensity(x), 1000), told, prior="pixels") == Status.WRONG_ROTATION


def test_an_offset_of_all_leds_is_noticed_although_it_fits_exactly(specimen):
    step = 0.5 / (24 * 1.6)
    angles = torch.cartesian_prod(*[torch.arange(-1, 2) * 4 * step] * 2)
    right, wrong = (hpr.FourierPtychography((24, 24), a, 0.1, 0.5, 1.6, 2) for a in (angles, angles + step))
    x, ramp = specimen((48, 48), 1), torch.exp(2j * torch.pi * (torch.arange(48)[:, None] + torch.arange(48)) / 48)
    solution = min(
        (assess(x * r, right.intensity(x), wrong, None) for r in (ramp, ramp.conj())), key=lambda s: s.misfit
    )
    assert solution.misfit < 1e-3
    assert solution.status == Status.TILTED_LIGHT
    assert assess(x, right.intensity(x), right, None).trusted


def test_a_shifted_frame_is_doubted_under_a_prior_and_a_dimmer_one_is_not(holograms, specimen, counts):
    b = counts(holograms.intensity(specimen((32, 32), 2)), 3000)
    shifted, dimmed = b.clone(), b.clone()
    shifted[1], shifted[2], dimmed[2] = b[1].roll(1, 0), b[2].roll(-1, 1), 0.96 * b[2]
    solution = hpr.HuberL12PR(prior="dct").solve(torch.stack([shifted, dimmed]), holograms)
    assert solution.status[0] == Status.POOR_FIT
    assert solution.trusted[1]


def test_a_thick_cell_that_lost_its_phase_in_one_hologram_says_how_much(counts):
    axis = torch.linspace(-1, 1, 48)
    x = torch.exp(4j * (1 - (axis[:, None] ** 2 + axis**2) / 0.45).relu() ** 1.5)
    op = hpr.Propagation((48, 48), [8.0], 0.485, 0.556)
    b = counts(op.intensity(x), 10_000)
    solution = hpr.HuberL12PR().solve(b, op)
    assert solution.status == Status.OPEN_PHASE
    assert 0.5 < hpr.uncertainty(b, op, solution).error / hpr.relative_error(solution.x, x, 2) < 2
