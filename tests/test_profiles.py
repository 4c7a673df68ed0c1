import numpy as np
import pytest

from jaxou import profiles


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        (profiles.uniform(3), [3, 3, 3, 3, 3]),
        (profiles.linear(1, 9), [1, 3, 5, 7, 9]),
        (profiles.geometric(16, 1), [16, 8, 4, 2, 1]),
        (profiles.step(1, 2), [1, 1, 2, 2, 2]),
        (profiles.step(1, 2, position=1), [1, 1, 1, 1, 2]),
        (profiles.hot_site(1, 5), [5, 1, 1, 1, 1]),
        (profiles.hot_site(1, 5, position=0.7), [1, 1, 1, 5, 1]),
        (profiles.alternating(1, 2), [1, 2, 1, 2, 1]),
    ],
)
def test_families(profile, expected):
    np.testing.assert_allclose(profile(4), expected, rtol=1e-15)


def test_sequences_give_every_combination():
    T = profiles.linear([1, 2], [3, 4, 6])(2)
    assert T.shape == (2, 3, 3)
    np.testing.assert_array_equal(T[1, 2], [2, 4, 6])


def test_disorder_has_the_moments_asked_for_and_is_reproducible():
    T = profiles.disorder(2, 1, seed=range(200))(499)
    assert T.min() > 0
    assert T.mean() == pytest.approx(2, abs=0.01)
    assert T.std() == pytest.approx(1, abs=0.015)
    assert abs(np.corrcoef(T[:, :-1].ravel(), T[:, 1:].ravel())[0, 1]) < 0.01
    np.testing.assert_array_equal(profiles.disorder(2, 1, seed=7)(9), T[7, :10])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: profiles.linear(0, 1), "left must be a positive temperature, not 0"),
        (lambda: profiles.geometric(1, [2, np.inf]), "right must be a positive temperature"),
        (lambda: profiles.hot_site(1, 2, position=3), "position must be between 0 and 1"),
        (lambda: profiles.disorder(1, 0.1, seed=0.5), "seed must be a whole number"),
        (lambda: profiles.uniform([[1]]), "value must be a number or a 1-D sequence"),
        (lambda: profiles.uniform()(0), "N must be at least 1"),
    ],
)
def test_wrong_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
