"""Tests of the arguments of every public call: their spellings, defaults and errors."""

import copy
import datetime
import inspect
import itertools
import pickle
import tracemalloc
import types
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

import examples
import swclqr
from swclqr import Problem, cost_and_gradient, simulate, solve
from tests.helpers import (
    CART,
    INF,
    UNIT_INPUT,
    assert_same,
    assert_same_problem,
    checked,
    failed,
    geared_cart,
    priced_cart,
    trap,
)


def test_problem_is_immutable_and_copies_its_arguments():
    A, x0 = np.array([[-1.0, 0], [0, -2]]), np.ones(2)
    problem = Problem(A, x0=x0, tf=1)
    A[0, 0] = x0[0] = 7
    assert problem.replace(tf=2).A[0, 0, 0] == -1 and problem.x0[0] == 1 and problem.tf == 1
    with pytest.raises(AttributeError, match="replace"):
        problem.tf = 2
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(problem).x0[0] = 2


def read_only(X):
    X = np.array(X, float)
    X.setflags(write=False)
    return X


SPELLINGS = {
    "list": lambda X: X.tolist(),
    "int": lambda X: X.astype(int),
    "float32": np.float32,
    "matrix": lambda X: X.view(np.matrix),
    "fortran": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=1)[:, ::2],
    "read-only": read_only,
    "sparse": scipy.sparse.csr_matrix,
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_ordinary_spellings_give_the_same_result(spell):
    A, B = np.array([[[0.0, 1], [-2, -1]], [[-1, 2], [0, 1]]]), np.array([[1.0], [2]])
    Q, x0 = np.array([[2.0, 1], [1, 3]]), np.array([[1.0], [2]])
    clean = Problem(A, B, x0=x0.ravel(), tf=1.0, Q=Q, cycles=2)
    other = Problem(
        [spell(X) for X in A], spell(B), x0=spell(x0), tf=np.int32(1), Q=spell(Q), cycles=np.int8(2)
    )
    assert_same(solve(other, starts=np.int64(2)), solve(clean, starts=2))
    u = np.array([[1.0], [2], [3], [4]])
    assert (
        cost_and_gradient(other, spell(u), spell(u))[0] == cost_and_gradient(clean, u, u.ravel())[0]
    )


def test_short_forms():
    assert Problem(np.eye(2), [3, 4], x0=[1, 1], tf=1).B.tolist() == [[[3], [4]]]
    scalar = Problem([-1, 2], [3, 4], c=[5, 6], x0=5, tf=1)
    assert scalar.B.tolist() == [[[3]], [[4]]] and scalar.replace().c.tolist() == [[5], [6]]
    assert Problem([np.eye(2)] * 2, c=[[[1], [2]], [[3], [4]]], x0=[1, 1], tf=1).c.tolist() == [
        [1, 2],
        [3, 4],
    ]
    assert Problem(np.eye(2), c=[[1, 0], [0, 1], [1, 1]], x0=[1, 1], tf=1).modes.tolist() == [
        0,
        1,
        2,
    ]
    assert Problem(np.eye(2), x0=[1, 1], tf=1, Q=[[2, 1 + 1e-15], [1, 2]]).Q[
        0, 1, 0
    ] == pytest.approx(1)


def test_from_systems():
    import control

    A, B, C, D = [[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], [[0]]
    problem = Problem.from_systems(
        [control.ss(A, B, C, D), scipy.signal.StateSpace(A, B, C, D)], x0=[1, 0], tf=1
    )
    assert_same(solve(problem), solve(Problem([A, A], B, x0=[1, 0], tf=1)))
    assert Problem.from_systems(control.ss(A, B, C, D), x0=[1, 0], tf=1).A.tolist() == [A]
    for discrete in (
        control.ss(A, B, C, D, 0.1),
        control.ss(A, B, C, D, True),
        scipy.signal.dlti(A, B, C, D),
    ):
        with pytest.raises(ValueError, match="continuous-time"):
            Problem.from_systems([discrete], x0=[1, 0], tf=1)
    with pytest.raises(ValueError, match="state-space"):
        Problem.from_systems(control.tf([1], [1, 1]), x0=1, tf=1)


BAD_PROBLEMS = [
    ({"A": np.ones((2, 3))}, r"A: expected shape .* got shape \(2, 3\)"),
    ({"A": np.ones((2, 2, 3))}, r"A: .*np.moveaxis\(A, -1, 0\)"),
    ({"B": np.ones((2, 1, 3))}, r"B: .*np.moveaxis\(B, -1, 0\)"),
    ({"A": [[1, 2], [3]]}, "A: .*ragged"),
    ({"A": 1j * np.eye(2)}, "A: .*complex.*real"),
    ({"A": [[1, np.nan], [0, 1]]}, "A: .*finite.*nan"),
    ({"B": np.ones((3, 1))}, r"B: .*\(2, 1\).*got shape \(3, 1\)"),
    ({"B": np.ones((2, 2, 1))}, r"B: .*\(3, 2, 1\)"),
    ({"x0": [1, 2, 3]}, r"x0: expected shape \(2,\)"),
    ({"x0": 1}, "x0: "),
    ({"x0": "up"}, "x0: expected real"),
    ({"x0": [1, INF]}, "x0: .*finite"),
    ({"tf": 0}, "tf: .*after t0"),
    ({"tf": [1, 2]}, "tf: expected a number"),
    ({"Q": [[1, 2], [2, 1]]}, "Q: .*semidefinite.*-1"),
    ({"Q": [[1, 0.5], [0, 1]]}, r"Q: .*symmetric.*Q \+ Q.T"),
    ({"E": [1, -1e-9]}, "E: .*semidefinite"),
    ({"E": np.ones((3, 2, 2))}, "E: .*shape"),
    ({"R": 0, "u_min": -1}, "R: .*definite"),
    ({"N": [[2], [0]]}, "N: .*semidefinite"),
    ({"sequence": [1, 2, 3]}, "sequence: .*count from 0"),
    ({"sequence": [0, -1]}, "sequence: .*-1"),
    ({"sequence": [0.5]}, "sequence: .*0.5"),
    ({"sequence": []}, "sequence: "),
    ({"cycles": 0}, "cycles: "),
    ({"cycles": 1.5}, "cycles: "),
    ({"u_min": 1, "u_max": 0}, "u_min: .*u_max"),
    ({"u_min": INF}, "u_min: "),
    ({"x_min": [0, 3], "x_max": 2}, "x_min: .*x_max.*3.0 > 2.0"),
    ({"xf_min": 1, "xf_max": 0}, "xf_min: "),
    ({"x_max": 0.5}, r"x0: .*x_max\[0\] by 0.5"),
    ({"x_max": 2, "xf_min": 3}, "xf_min and xf_max: "),
    ({"delta_min": 0.4}, "delta_min: .*sum"),
    ({"delta_min": -1}, "delta_min: "),
    ({"delta_max": 0.3}, "delta_max: .*sum"),
    ({"min_dwell": 2}, "min_dwell: "),
    ({"min_dwell": 0.4, "delta_min": 0.1}, "min_dwell: "),
    ({"path": LinearConstraint([[1, 0]], 0, 1)}, r"path: .*3 columns"),
    ({"A": np.eye(2), "path": [None, None]}, "path: .*list of 1.*stack their rows"),
    ({"terminal": LinearConstraint([[1, 0]], 1, 0)}, "terminal.lb: "),
    ({"terminal": ([[1, 0]], 0, 1)}, "terminal: .*LinearConstraint"),
    ({"A": [[0, 1e9], [-1e9, 0]], "x_max": 9}, "A: .*radians"),
]


@pytest.mark.parametrize(("changes", "message"), BAD_PROBLEMS)
def test_bad_problems_name_the_argument(changes, message):
    with pytest.raises(ValueError, match="^" + message):
        Problem(**{"A": [np.eye(2)] * 3, "B": [[0], [1]], "x0": [1, 1], "tf": 1, **changes})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("tol", 0),
        ("max_iter", -1),
        ("time_limit", -1),
        ("starts", 0),
        ("seed", -1),
        ("workers", 0),
        ("callback", 3),
    ]
    + [
        ("max_phases", 0),
        ("max_phases", 10**9),
        ("guess", [1, 2]),
        ("guess", np.zeros(6)),
        ("guess", -np.ones(6)),
    ],
)
def test_bad_options_name_the_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        solve(examples.paper_3(), **{name: value})


def test_other_bad_calls_name_the_argument():
    problem = examples.paper_1()
    with pytest.raises(ValueError, match="^max_phases: .*per-phase"):
        solve(problem.replace(delta_max=np.linspace(1, 2, 50)), max_phases=9)
    with pytest.raises(ValueError, match="^guess: .*states"):
        solve(problem, guess=solve(trap()))
    with pytest.raises(ValueError, match=r"^u: .*\(50, 2\)"):
        cost_and_gradient(problem, np.zeros((2, 50)), 0.04)
    with pytest.raises(ValueError, match="^delta: "):
        simulate(problem, 0, -0.04)
    with pytest.raises(ValueError, match="^X: .*square"):
        swclqr.expm(np.ones((2, 3)))


def test_huge_sizes_are_refused_before_they_are_allocated():
    problem = examples.paper_3()
    tracemalloc.start()
    try:
        for changes in (
            {"cycles": 10**9},
            {"sequence": range(10**10)},
            {"A": scipy.sparse.eye(10**5)},
        ):
            with pytest.raises(ValueError, match="at most"):
                problem.replace(**changes)
        with pytest.raises(ValueError, match="dense Hessian"):
            solve(problem.replace(cycles=10_000))
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def optional_arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.default is not each.empty]


@pytest.mark.parametrize("name", optional_arguments(Problem))
def test_none_is_the_default_of_every_optional_argument(name):
    plain = {"A": np.eye(2), "x0": [1, 2], "tf": 1}
    if name != "B":
        plain["B"] = [0, 1]
    problem = Problem(**plain, **{name: None})
    assert_same_problem(problem, Problem(**plain))
    assert_same_problem(pickle.loads(pickle.dumps(problem)), Problem(**plain))


def test_none_is_the_default_of_every_option():
    problem = examples.paper_3()
    assert_same(solve(problem, **dict.fromkeys(optional_arguments(solve))), solve(problem))


@pytest.mark.parametrize("name", ["A", "x0", "tf"])
def test_none_is_refused_where_there_is_no_default(name):
    with pytest.raises(ValueError, match=f"^{name}: .*None"):
        geared_cart(**{name: None})


@pytest.mark.parametrize(
    ("name", "given", "meant"),
    [
        ("x_max", [None, 1.25], [INF, 1.25]),
        ("x_min", np.array([None, -1]), [-INF, -1]),
        ("x_max", [None, [None, 2]], [[INF, INF], [INF, 2]]),
        ("xf_min", (0, None), [0, -INF]),
        ("xf_max", [None, None], INF),
        ("u_min", [[None], [-1]], [[-INF], [-1]]),
        ("u_max", [None], INF),
        ("delta_min", [None, 0.1] * 4, [0, 0.1] * 4),
        ("delta_max", [None, 0.1] * 4, [INF, 0.1] * 4),
        ("min_dwell", [None, 0.3], [0, 0.3]),
    ],
)
def test_an_entry_of_none_is_no_bound(name, given, meant):
    assert_same_problem(geared_cart(**{name: given}), geared_cart(**{name: meant}))


@pytest.mark.parametrize("changes", [{"x_max": [np.nan, 1]}, {"c": [None, 1]}])
def test_nan_is_not_none_and_none_is_not_a_number(changes):
    with pytest.raises(ValueError, match="finite"):
        geared_cart(**changes)


def test_spellings_of_linear_constraints():
    row = LinearConstraint([[0, 1, 0]], None, 1.25)
    assert geared_cart(path=row).path.lb.tolist() == [-INF] and np.isnan(row.lb).all()
    assert_same(solve(geared_cart(path=row)), solve(geared_cart(x_max=[INF, 1.25])))
    assert geared_cart(path=[]).path is None and geared_cart(terminal=[]).terminal is None
    by_mode = geared_cart(path=iter([None, [row, row]])).replace(tf=3).path
    assert by_mode[0] is None and by_mode[1].ub.tolist() == [1.25, 1.25]
    first, second = LinearConstraint([[1, 0]], 0, None), LinearConstraint([[0, 1]], 1, 2)
    assert geared_cart(terminal=[first]).terminal.ub.tolist() == [INF]
    assert geared_cart(terminal=[first, second]).terminal.A.tolist() == [[1, 0], [0, 1]]


class Two:
    def __index__(self):
        return 2


@pytest.mark.parametrize(
    "two", [np.array(2), np.float32(2), np.array([[2.0]]), Two(), 0.6 / 0.1 / 3]
)
def test_whole_counts(two):
    problem = examples.paper_3().replace(cycles=two)
    assert type(problem.cycles) is int and problem.cycles == 2
    assert solve(problem, starts=two, seed=two, max_phases=two).success
    stopped = failed(problem, "iteration limit", max_iter=two, workers=two)
    assert_same(stopped, failed(problem, "iteration limit", max_iter=2))


@pytest.mark.parametrize("bad", [True, np.True_, "2", 2.001, np.nan, INF, [2], np.ones(2), 2j])
def test_other_counts_are_refused(bad):
    with pytest.raises(ValueError, match="^cycles: expected an integer"):
        geared_cart(cycles=bad)


def object_array(items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array


ITERABLES = {
    "values": lambda items: dict(enumerate(items)).values(),
    "generator": lambda items: (item for item in items),
    "objects": object_array,
    "cells": lambda items: object_array(items)[None],
}


@pytest.mark.parametrize("spell", ITERABLES.values(), ids=ITERABLES)
def test_modes_from_any_iterable(spell):
    plain = geared_cart(
        Q=[np.eye(2), 2 * np.eye(2)],
        c=[[0, 1], [0, 2]],
        x_max=[[1, 2], [3, 4]],
        min_dwell=[0.1, 0.2],
    )
    names = "A B Q R N c u_min u_max x_min x_max min_dwell sequence".split()
    changes = {name: spell(list(getattr(plain, name))) for name in names}
    problem = plain.replace(path=spell([None, LinearConstraint([[0, 0, 1]], -1, 1)]), **changes)
    assert_same_problem(problem.replace(), plain)
    assert problem.path[1].ub.tolist() == [1]
    systems = [
        scipy.signal.StateSpace(A, B, [[1, 0]], 0) for A, B in zip(plain.A, plain.B, strict=True)
    ]
    assert_same_problem(
        Problem.from_systems(spell(systems), x0=[-3, 0], tf=4, cycles=4), geared_cart()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": {"slow": np.eye(2)}}, r"A: .*\.values\(\)"),
        ({"sequence": {0, 1}}, "sequence: .*set"),
        ({"sequence": itertools.cycle([0, 1])}, "sequence: expected at most"),
    ],
)
def test_unordered_and_endless_iterables_are_refused(changes, message):
    with pytest.raises(ValueError, match="^" + message):
        geared_cart(**changes)


@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_a_vector_may_be_a_row_or_a_column(shape):
    vectors = {
        "B": [0, 1],
        "Q": [1, 2],
        "E": [3, 4],
        "N": [0.1, 0.2],
        "c": [5, 6],
        "min_dwell": [0.1, 0.2],
    }
    reshaped = {name: np.reshape(vector, shape) for name, vector in vectors.items()}
    problem = geared_cart(cycles=1, **vectors)
    assert_same_problem(geared_cart(cycles=1, **reshaped), problem)
    u, delta = np.reshape([1, -1], shape), np.reshape([0.1, 3.9], shape)
    assert simulate(problem, u, delta).J == simulate(problem, [1, -1], [0.1, 3.9]).J
    for guess in (delta.tolist(), (u, delta), (None, delta)):
        assert_same(solve(problem, guess=guess), solve(problem, guess=[0.1, 3.9]))


@pytest.mark.parametrize("name", ["Q", "R", "N", "c", "u_min", "u_max", "x_min", "x_max"])
def test_with_one_state_a_flat_list_is_by_mode(name):
    problem = Problem(-1, 1, x0=0.15, tf=1, **{name: [0.1, 0.2]})
    assert getattr(problem, name).ravel().tolist() == [0.1, 0.2] and len(problem.A) == 2


def test_with_one_input_a_flat_list_is_by_mode_but_makes_no_modes():
    assert geared_cart(R=[1, 2], u_max=[3, 4]).R.tolist() == [[[1]], [[2]]]
    assert Problem(-1, [[1, 1]], x0=1, tf=1, R=[1, 2]).R.tolist() == [[[1, 0], [0, 2]]]
    with pytest.raises(ValueError, match="^R: "):
        Problem(**CART, x0=[1, 0], tf=1, R=[1, 2])


@pytest.mark.parametrize("spell", [list, tuple, iter, object_array])
def test_an_ambiguous_list_of_flat_arrays_warns(spell):
    B = [np.array([0, 3]), np.array([0, 1])]
    for changes in ({}, {"A": np.eye(2)}):
        with pytest.warns(UserWarning, match=r"^B: .*np.array\(B\).*b\[:, None\]") as caught:
            problem = geared_cart().replace(B=spell(B), **changes)
        assert problem.B[0].tolist() == [[0, 3], [0, 1]]
        assert [warning.filename for warning in caught] == [__file__]


def test_a_plain_list_of_flat_arrays_does_not_warn():
    B = [np.array([0, 3]), np.array([0, 1])]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert geared_cart(B=np.array(B)).B.shape == (2, 2, 2)
        assert geared_cart(B=[[0, 3], [0, 1]]).B.shape == (2, 2, 2)
        assert geared_cart(B=B, R=np.eye(2)).B.shape == (2, 2, 2)
        assert geared_cart(B=[b[:, None] for b in B]).B.shape == (2, 2, 1)
        assert geared_cart(A=[np.eye(2)] * 3, B=B).B.shape == (3, 2, 2)
        assert geared_cart(A=[np.eye(2)] * 3, B=[*B, B[0]]).B.shape == (3, 2, 1)


@pytest.mark.parametrize("name", ["delta_max", "u_max", "x_max", "xf_max"])
def test_a_huge_bound_leaks_no_warning(name):
    assert getattr(geared_cart(**{name: 1e308}), name).min() == 1e308


def test_a_huge_delta_max_is_no_bound():
    assert_same(
        solve(geared_cart(delta_max=1e308), max_phases=4), solve(geared_cart(), max_phases=4)
    )


def test_the_defaults_change_nothing():
    problem = geared_cart(x_max=[INF, 1.2], E=3, x_ref=[0.5, 0], **UNIT_INPUT)
    plain = checked(problem)
    assert_array_equal(plain.slack, np.zeros((8, 2)))
    assert_same(plain, solve(problem.replace(soft=INF, cost_rate=0, tf_min=4, xf_ref=[0.5, 0])))
    assert_same(plain, solve(problem.replace(soft=None, cost_rate=None, tf_min=None, xf_ref=None)))
    assert_same(plain, solve(problem.replace(soft=[5, INF])))  # x[0] has no bound to soften


def test_attributes_have_their_fullest_shape_and_are_read_only():
    plain = geared_cart(x_ref=[1, 2])
    assert plain.soft.tolist() == [INF, INF] and plain.cost_rate.tolist() == [0, 0]
    assert plain.tf_min is None and plain.xf_ref.tolist() == [1, 2]
    problem = plain.replace(soft=5, cost_rate=2, tf_min=1, xf_ref=[[3], [4]])
    assert problem.soft.tolist() == [5, 5] and problem.cost_rate.tolist() == [2, 2]
    assert problem.tf_min == 1 and problem.xf_ref.tolist() == [3, 4]
    assert not any(a.flags.writeable for a in (problem.soft, problem.cost_rate, problem.xf_ref))


def test_none_in_soft_keeps_that_bound_hard():
    assert geared_cart(soft=[None, 5]).soft.tolist() == [INF, 5]


@pytest.mark.parametrize(
    "name, value",
    [
        *[("soft", v) for v in (0, -1, -INF, np.nan, [1, 0], [1, 2, 3], np.ones((2, 2)), 1j, "a")],
        *[("cost_rate", v) for v in (-1, [1, -1], INF, np.nan, [1, 2, 3], 1j, "a")],
        *[("tf_min", v) for v in (-0.001, 4.001, INF, -INF, np.nan, [1, 2], 1j, "a")],
        *[("xf_ref", v) for v in ([1, 2, 3], [INF, 0], [np.nan, 0], np.ones((2, 2)), 1j, "a")],
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}: expected .*, got "):
        geared_cart(**{name: value})


@pytest.mark.parametrize("flag", [bool, np.bool_, np.array])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("soft", True),
        ("tf_min", True),
        ("x_max", False),
        ("min_dwell", True),
        ("switch_cost", True),
        ("tf", True),
    ],
)
def test_a_flag_in_place_of_a_number_warns_once_by_name(name, value, flag):
    with pytest.warns(UserWarning, match=f"^{name}: .*True or False") as caught:
        problem = geared_cart(**{name: flag(value)})
        problem.replace(x0=[-2, 0])
    assert [each.filename for each in caught] == [geared_cart.__code__.co_filename]


@pytest.mark.parametrize("x_max", [[5, False], np.array([True, False]), [[5, 1], [5, True]]])
def test_a_flag_within_a_bound_warns(x_max):
    with pytest.warns(UserWarning, match="^x_max: "):
        geared_cart(x_max=x_max)


@pytest.mark.parametrize(
    ("name", "none"),
    [("x_max", np.inf), ("x_min", -np.inf), ("xf_max", np.inf), ("soft", np.inf), ("min_dwell", 0)],
)
def test_a_masked_entry_of_a_bound_is_no_bound(name, none):
    value = -4 if name == "x_min" else 0.5
    for given in np.ma.array([value, 7], mask=[False, True]), [value, np.ma.masked]:
        assert_same_problem(geared_cart(**{name: given}), geared_cart(**{name: [value, none]}))


@pytest.mark.parametrize("name", ["x0", "Q", "c", "x_ref", "q", "switch_cost", "sequence"])
def test_a_masked_entry_elsewhere_is_refused(name):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        geared_cart(**{name: np.ma.array([1, 1], mask=[False, True])})
    geared_cart(**{name: np.ma.array([1, 1], mask=False)})


def test_a_masked_number_is_refused():
    for name in "tf", "cycles", "previous_mode":
        with pytest.raises(ValueError, match=f"^{name}: expected"):
            geared_cart(**{name: np.ma.array(1, mask=True)})


@pytest.mark.parametrize(
    "span", [np.timedelta64(1, "ms"), np.timedelta64(1, "ns"), datetime.timedelta(1)], ids=str
)
def test_a_timedelta_is_refused_alone_or_among_numbers(span):
    mixed = [span, 0.5], (0.5, span), np.array([span, 0.5], object)
    cases = [("min_dwell", value) for value in (span, [span, span], *mixed)]
    for name, value in cases + [("tf", span), ("elapsed", span), ("cycles", span)]:
        with pytest.raises(ValueError, match=f"^{name}: expected"):
            geared_cart(previous_mode=0, **{name: value})


def test_max_phases_takes_equal_limits_for_each_phase():
    short = geared_cart(cycles=2, delta_min=0.1, delta_max=3)
    long = short.replace(delta_min=[0.1] * 4, delta_max=np.full(4, 3))
    assert_same(solve(long, max_phases=6), solve(short, max_phases=6))
    with pytest.raises(ValueError, match="^max_phases: "):
        solve(short.replace(delta_min=[0.1, 0.1, 0.1, 0.2]), max_phases=6)


def test_a_problem_from_another_copy_is_refused_with_both_names():
    other = types.ModuleType("vendored")
    exec(inspect.getsource(swclqr), vars(other))
    with pytest.raises(
        ValueError, match="^problem: expected a swclqr.Problem, got vendored.Problem"
    ):
        solve(other.Problem(-1, x0=1, tf=1))


def test_replace_keeps_and_removes_each_keyword():
    assert_same_problem(priced_cart(x0=[1, 1]), priced_cart().replace(x0=[1, 1]))
    new = "q", "r", "x_ref", "u_ref", "switch_cost", "previous_mode", "elapsed"
    plain = geared_cart(cycles=3, E=10, min_dwell=0.4, **UNIT_INPUT)
    assert_same(solve(priced_cart().replace(**dict.fromkeys(new))), solve(plain))


def test_from_systems_takes_the_new_keywords():
    problem = priced_cart()
    systems = [SimpleNamespace(A=A, B=B) for A, B in zip(problem.A, problem.B, strict=True)]
    names = "x0 tf cycles E q r x_ref u_ref xf_ref u_min u_max"
    names += " switch_cost min_dwell previous_mode elapsed"
    keywords = {name: getattr(problem, name) for name in names.split() if name != "cycles"}
    assert_same_problem(problem, Problem.from_systems(systems, cycles=3, **keywords))


def test_attributes_have_their_documented_shapes():
    problem = geared_cart(q=[1, 2], r=3, switch_cost=4, x_ref=[5, 6], u_ref=[7])
    assert problem.q.tolist() == [[1, 2], [1, 2]] and problem.r.tolist() == [[3], [3]]
    assert problem.switch_cost.tolist() == [4, 4]
    assert problem.x_ref.tolist() == problem.xf_ref.tolist() == [5, 6] and problem.u_ref.shape == (
        1,
    )
    assert (problem.previous_mode, problem.elapsed) == (None, INF)
    assert priced_cart().x_ref.shape == (2, 2) and priced_cart().u_ref.shape == (2, 1)


@pytest.mark.parametrize(
    ("changes", "name"),
    [({"switch_cost": bad}, "switch_cost") for bad in (-1, [1, -1], INF, np.nan, [1, 2, 3], "1")]
    + [({"previous_mode": bad}, "previous_mode") for bad in (2, -1, 0.5, True, "on", [0, 1])]
    + [({"previous_mode": 0, "elapsed": bad}, "elapsed") for bad in (-1, -INF, np.nan, [1, 2])]
    + [({"q": bad}, "q") for bad in ([1, 2, 3], np.ones((3, 2)), INF)]
    + [({"r": bad}, "r") for bad in (np.ones((2, 2)), np.nan)]
    + [({"x_ref": np.ones((3, 2))}, "x_ref"), ({"u_ref": np.ones((3, 1))}, "u_ref")]
    + [({"elapsed": 0}, "elapsed"), ({"x_ref": [[0, 0], [1, 0]], "E": 1}, "xf_ref")]
    + [({"R": 0, "r": 1}, "R")],
    ids=str,
)
def test_bad_input_is_refused_by_name(changes, name):
    with pytest.raises(ValueError, match=f"^{name}: expected"):
        geared_cart(**changes)
