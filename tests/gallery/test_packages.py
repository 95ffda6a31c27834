import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import lowrank_riccati as lr
from lowrank_riccati.gallery import packages

AREAS = 256e-6, 256e-6, 256e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_mesh_fills_the_box_and_all_heat_leaves_by_the_films(seed):
    points, tetrahedra = packages._mesh(3, seed)
    volumes = np.abs(np.linalg.det(points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]])) / 6
    assert volumes.sum() == pytest.approx(16 * 16 * 4e-9)
    for films in np.eye(3):
        s = lr.gallery.chip_package(3, films, seed=seed)
        assert -s.A.sum() == pytest.approx(films @ AREAS, rel=1e-6)
        assert (s.A != s.A.T).nnz == 0


def test_under_a_weak_film_the_package_is_one_lump():
    s = lr.gallery.chip_package(3, (0.01, 0.01, 0.01))
    assert s.transfer_function(0).real == pytest.approx(np.full((4, 4), 100 / sum(AREAS)), rel=1e-3)


def test_the_coolant_generates_no_energy_and_carries_heat_downstream():
    still, moving = (lr.gallery.chip_package(5, (0, 1, 0), velocity) for velocity in (0, 3e-4))
    losses = (still.A - moving.A) + (still.A - moving.A).T
    assert (abs(losses).sum(axis=1) <= 4 * losses.diagonal() + 1e-14).all()
    assert np.linalg.eigvalsh(losses[(faces := losses.diagonal() > 1e-14)][:, faces].toarray()).min() > 0
    G = moving.C @ spsolve(-moving.A.tocsc(), moving.B)
    # The water takes ρ c v W/K through its section of 16 × 0.8 mm, nearly all the cooling there is.
    # One cell across the layer gets that only roughly.
    assert G[0, 0] == pytest.approx(1 / (4.2e6 * 3e-4 * 12.8e-6), rel=0.15)
    assert G[1, 0] > G[0, 1]


def test_the_parametric_package_is_the_same_model():
    fixed = lr.gallery.chip_package(2, (7, 300, 20))
    varied = lr.gallery.parametric_chip_package(2).at(top=7, bottom=300, sides=20)
    assert abs(fixed.A - varied.A).max() < 1e-15


@pytest.mark.parametrize("bad", [{"size": 1}, {"films": (1, 2)}, {"films": 3}, {"velocity": -1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(lr.InputError, match=next(iter(bad))):
        lr.gallery.chip_package(**bad)
