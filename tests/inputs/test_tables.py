"""Tables from pandas, polars and Arrow: categories, names and the order of the rows."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
import statsmodels.formula.api as smf
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchopt_ls as tls

from ..support import assert_close, estimates, fitted

pytestmark = pytest.mark.filterwarnings("error")


def survey(rows=90, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.integers(20, 70, rows),
            "town": pd.Categorical(random.permutation(np.resize(["Ayr", "Bath", "Cork"], rows))),
            "dose": random.standard_normal(rows),
            "smokes": random.random(rows) < 0.5,
        }
    )
    return frame, frame.dose + (frame.town == "Bath") + random.standard_normal(rows)


def by_columns(frame):
    return {name: column.tolist() for name, column in frame.items()}


def as_arrow(frame):
    columns = {name: pa.array(values) for name, values in by_columns(frame).items()}
    return pa.table({**columns, "town": columns["town"].dictionary_encode()})


CONTAINERS = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "polars": lambda frame: pl.DataFrame(by_columns(frame)).cast({"town": pl.Categorical}),
    "arrow": as_arrow,
    "arrow from pandas": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "record batch": lambda frame: as_arrow(frame).to_batches()[0],
}
MODELS = {
    "ridge": lambda X, y: tls.LeastSquares(X, y, l2=3.0),
    "logistic": lambda X, y: tls.LogisticRegression(X, y > 0.3, l1=0.5),
    "multinomial": lambda X, y: tls.MultinomialRegression(X, np.digitize(y, [-0.5, 1]), l2=1.0),
    "huber": tls.HuberRegression,
    "quantile": lambda X, y: tls.QuantileRegression(X, y, 0.371),
}
containers = st.sampled_from(list(CONTAINERS.values()))


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
@given(seed=st.integers(0, 10**6), built=containers, asked=containers)
def test_a_fit_depends_on_neither_the_container_nor_the_order(make, seed, built, asked, device):
    (frame, y), random = survey(seed=seed), np.random.default_rng(seed)
    rows = random.permutation(len(y))
    shuffled, reordered = (frame[random.permutation(frame.columns)] for _ in "12")
    plain = np.column_stack([frame.age, frame.town == "Bath", frame.town == "Cork", frame.dose, frame.smokes])
    expected = fitted(make(plain, y.to_numpy()), device).linear_predictor()
    model = fitted(make(built(shuffled.iloc[rows]), y.to_numpy()[rows]), device)
    assert_close(model.linear_predictor(asked(reordered)), expected, 1e-7)


def test_categories_become_named_indicators(device):
    frame, y = survey()
    frame["town"] = frame.town.cat.set_categories(["Derry", "Cork", "Ayr", "Bath"])
    peer = smf.ols("y ~ age + C(town, levels=['Cork', 'Ayr', 'Bath']) + dose", frame.assign(y=y)).fit()
    summary = fitted(tls.LeastSquares(frame[["town", "age", "dose"]], y), device).summary()
    assert summary.names == ["intercept", "town[Ayr]", "town[Bath]", "age", "dose"]
    assert_close([summary.estimates, summary.standard_errors], [peer.params, peer.bse])


@pytest.mark.parametrize(
    "levels",
    [
        pd.Categorical([1, 1, 2, 2, 3, 3]),
        pd.cut(pd.Series([1, 1, 2, 2, 3, 3]), 3),
        pd.Series(pd.date_range("2020", periods=3).repeat(2)).astype("category"),
        pl.Series("size", list("ssmmll"), pl.Enum(list("sml"))),
        pa.array([1, 1, 2, 2, 3, 3]).dictionary_encode(),
    ],
)
def test_a_column_of_numbered_levels_is_no_number(levels, device):
    y = [1, 1, 9, 9, 0, 0]
    model = pickle.loads(pickle.dumps(fitted(tls.LeastSquares(levels, y), device)))
    assert_close(estimates(model), [1, 8, -1])
    assert_close(model.predict(levels[2:5]), [9, 9, 0])
    assert_close(fitted(tls.LeastSquares(levels, y, intercept=False), device).coef, [1, 9, 0])


def test_many_levels_stay_sparse(device):
    groups = np.arange(3000) % 300
    frame = pd.DataFrame({"shop": pd.Categorical(groups), "x": np.sin(np.arange(3000))})
    y = groups % 7 + 2 * frame.x
    model = fitted(tls.LeastSquares(frame, y), device)
    assert sum(buffer.nbytes for buffer in model.buffers()) < 40 * len(y)
    assert_close(model.predict(frame[:5]), y[:5])
    assert_close(fitted(tls.QuantileRegression(frame[groups < 70], y[groups < 70]), device).coef[-1], 2)


@pytest.fixture(scope="module")
def model():
    return fitted(tls.LeastSquares(*survey()), "cpu")


def test_rows_in_other_forms(model):
    frame, expected = survey()[0], model.predict()
    assert_close(model.predict(frame.assign(town=frame.town.tolist())), expected)
    assert_close(model.predict(frame.to_numpy()), expected)
    assert_close(model.predict(model.X), expected)
    for row in (frame.iloc[3], frame.iloc[3, ::-1], frame.iloc[3].tolist(), model.X[3], model.X[3].numpy()):
        assert_close(model.predict(row), expected[3:4])
    assert model.predict(frame[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(town=["Ayr", "Ely"] * 45), "new level 'Ely' at row 1, column 'town'"),
        (lambda f: f.assign(town=f.town.where(f.index != 4)), "column 'town', is missing at row 4"),
        (lambda f: pa.table(f.assign(town=f.town.where(f.index != 4))), "'town', is missing at row 4"),
        (lambda f: f.assign(dose=f.dose.where(f.index != 5)), "NaN or infinite at row 5, column 'dose'"),
        (lambda f: f[["age", "age", "town", "dose"]], "'age' more than once; and lacks 'smokes'"),
        (lambda f: f.assign(y=1), "has 'y', which the model does not"),
        (lambda f: f.iloc[0, 1:], "lacks 'age'"),
        (lambda f: np.ones((2, 3)), "X has 3 columns, but the model has 4"),
    ],
)
def test_new_rows_are_checked(change, message, model):
    with pytest.raises(ValueError, match=message):
        model.predict(change(survey()[0]))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pl.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "'x' at row 0, column 'b'.*categor"),
        (pl.DataFrame({"a": [1.0, None]}), "NaN or infinite at row 1, column 'a'"),
        (pa.table({"a": [True, None]}), "None at row 1, column 'a'"),
        (pd.DataFrame({"when": pd.date_range("2020", periods=2)}), "row 0, column 'when'"),
        (pl.DataFrame({"a": [[1], [2]]}), "row 0, column 'a'"),
        (pl.LazyFrame({"a": [1, 2]}), "collect"),
        (pd.DataFrame({"a": pd.Categorical([])}), "X has no rows"),
    ],
)
def test_bad_tables_are_named(X, message):
    with pytest.raises(ValueError, match=message):
        tls.LeastSquares(X, [1, 2])


@pytest.mark.parametrize("container", ["pandas", "pandas on Arrow", "polars", "enum", "Arrow in chunks"])
def test_categories_are_read_by_label_however_they_are_stored(container):
    soil, y = ["sand", "clay", "loam", "clay", "sand", "loam"], [1.0, 5, 9, 7, 3, 11]
    chunks = pa.chunked_array([pa.array(part).dictionary_encode() for part in (soil[:2], soil[2:])])
    declared = ["unused", "sand", "loam", "clay"]
    table = {
        "pandas": lambda: pd.DataFrame({"soil": pd.Categorical(soil, declared)}, index=range(9, 3, -1)),
        "pandas on Arrow": lambda: pd.DataFrame({"soil": pd.arrays.ArrowExtensionArray(chunks)}),
        "polars": lambda: pl.DataFrame({"soil": pl.Series(["other", *soil], dtype=pl.Categorical)})[1:],
        "enum": lambda: pl.DataFrame({"soil": pl.Series(soil, dtype=pl.Enum(declared))}),
        "Arrow in chunks": lambda: pa.table({"soil": chunks}),
    }[container]()
    model = tls.LeastSquares(table, y)
    tls.fit(model)
    assert_close(model.predict(table), [2, 6, 10, 6, 2, 10])
    assert_close(model.predict(pd.DataFrame({"soil": ["loam", "sand", "clay"]})), [10, 2, 6])


def test_a_missing_arrow_label_is_refused():
    with pytest.raises(ValueError, match="y is missing at row 2"):
        tls.LogisticRegression([1, 2, 3], pa.array(["a", "b", None]).dictionary_encode())


def test_one_column_of_another_name_draws_a_warning():
    model = fitted(tls.LeastSquares(pd.Series([1, 2, 3], name="x"), [2, 4, 6]), "cpu")
    with pytest.warns(UserWarning, match="'z'.*'x'"):
        assert_close(model.predict(pd.DataFrame({"z": [5]})), [10])


def test_float_frames_are_shared_and_may_repeat_a_name():
    frame = pd.DataFrame(np.random.default_rng(0).random((9, 2), "float32"), columns=["a", "a"])
    model = fitted(tls.LeastSquares(frame, frame.sum(axis=1)), "cpu")
    named = frame.set_axis(["a", "b"], axis=1)
    assert np.shares_memory(tls.LeastSquares(named, range(9)).X.numpy(), named.to_numpy())
    assert_close(model.predict(frame), frame.sum(axis=1), 1e-6)


@pytest.mark.parametrize("index", [range(4), list("abcd"), pd.MultiIndex.from_product([["a", "b"], [1, 2]])])
def test_the_same_index_in_another_order_draws_a_warning(index):
    frame = pd.DataFrame({"x": [2, 0, 3, 1], "y": [4, 0, 6, 2]}, index)
    ordered = frame.sort_values("x")
    with pytest.warns(UserWarning, match="y has the index of X in another order"):
        model = tls.LeastSquares(ordered[["x"]], frame.y)
    assert_close(fitted(model, "cpu").coef, [0])
    with pytest.warns(UserWarning, match="weights has the index of X"):
        tls.LogisticRegression(ordered[["x"]], ordered.y > 2, weights=frame.x)
    tls.LeastSquares(ordered[["x"]], ordered.y)
    tls.LeastSquares(ordered[["x"]], pd.Series([0, 2, 4, 6], range(10, 14)))


def test_a_bfloat16_target(device):
    y = torch.tensor([0, 1, 0, 1, 1, 1], dtype=torch.bfloat16)
    for model in (
        tls.LogisticRegression,
        tls.MultinomialRegression,
        tls.LeastSquares,
        tls.SigmoidLeastSquares,
    ):
        assert_close(*(fitted(model(range(6), labels, l2=1.0), device).coef for labels in (y, y.double())))


def test_an_ordered_category_in_pandas_with_arrow_dtypes():
    levels = ["low", "mid", "high"]
    table = pa.table(pd.DataFrame({"dose": pd.Categorical(levels[::-1] * 2, levels, ordered=True)}))
    model = fitted(tls.LeastSquares(table.to_pandas(types_mapper=pd.ArrowDtype), [5, 2, 1] * 2), "cpu")
    assert model.column_names == ["dose[mid]", "dose[high]"]
    assert_close(estimates(model), [1, 1, 4])


@pytest.mark.parametrize("name", [None, "visit"])
def test_a_stored_index_is_not_a_column(name, tmp_path):
    frame = pd.DataFrame({"x": [0.0, 1, 2, 3, 4], "kind": pd.Categorical(list("babab"), ["b", "a"])})
    frame = frame.rename_axis(name).iloc[[3, 0, 4, 1]]
    frame.to_parquet(tmp_path / "rows.parquet")
    tables = [pa.table(frame), pyarrow.parquet.read_table(tmp_path / "rows.parquet")]
    for table in tables:
        model = fitted(tls.LeastSquares(table, 2 * frame.x), "cpu")
        assert model.column_names == ["x", "kind[a]"]
        assert_close(model.predict(table), 2 * frame.x)
    if name is None:
        assert_close(model.predict(pl.read_parquet(tmp_path / "rows.parquet")), 2 * frame.x)


def test_a_model_that_was_fitted_to_an_index_still_finds_it():
    frame = pd.DataFrame({"visit": [1.0, 5, 2], "x": [0.0, 1, 3]})
    model = fitted(tls.LeastSquares(frame, frame.visit), "cpu")
    assert_close(model.predict(pa.table(frame.set_index("visit"))), frame.visit)


ARROW_FORMS = {
    "arrow": lambda table: table,
    "chunks": lambda table: pa.concat_tables([table[:7], table[7:]]),
    "polars": pl.from_arrow,
    "pandas": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(
        range(90, 90 - len(table), -1)
    ),
}
arrow_forms = pytest.mark.parametrize("form", ARROW_FORMS.values(), ids=ARROW_FORMS)


@arrow_forms
def test_a_column_of_embeddings(form):
    X = np.random.default_rng(0).standard_normal((20, 4)).astype("float32")
    y = X @ [1, 2, 3, 4]
    table = form(pa.table({"age": X[:, 0], "text": pa.FixedSizeListArray.from_arrays(X[:, 1:].ravel(), 3)}))
    model = fitted(tls.LeastSquares(table, y), "cpu")
    assert model.column_names == ["age", "text[0]", "text[1]", "text[2]"]
    assert model.coef.dtype == torch.float32
    assert_close(model.coef, [1, 2, 3, 4], 1e-5)
    assert_close(model.predict(table), y, 1e-5)
    assert tls.LeastSquares(table["text"], y).columns == 3


@arrow_forms
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pa.array([[1.0], [2.0, 3.0]] * 4), "nested type List.* column 'odd'"),
        (pa.array([{"a": 1}] * 8), "nested type Struct.* column 'odd'"),
        (pa.array([[1.0], None] * 4, pa.list_(pa.float64(), 1)), "missing at row 1, column 'odd'"),
        (pa.array([[1.0], [None]] * 4, pa.list_(pa.float64(), 1)), r"row 1, column 'odd\[0\]'"),
    ],
)
def test_other_nested_columns_are_named(form, column, message):
    with pytest.raises(ValueError, match=message):
        tls.LeastSquares(form(pa.table({"x": range(8), "odd": column})), range(8))
