import json
import os
import pickle

import numpy as np
import oscillon
import pandas as pd
import pytest

QUICK = {"train.steps": 60, "process.slices": 8}


def correlated(rows=400):
    return np.random.default_rng(0).multivariate_normal([5, -3], [[1, 0.9], [0.9, 1]], rows)


def test_python_and_the_command_give_the_same_numbers(command):
    np.save("data.npy", correlated())
    model = oscillon.train("table", data=correlated(), out="run", overrides=QUICK)
    model.save("m.safetensors")
    command("train table --data data.npy --out theirs --set train.steps=60 --set process.slices=8")
    command("sample theirs -n 300 --seed 1 --out x.npy")
    assert np.array_equal(oscillon.load("m.safetensors").sample(300, seed=1), np.load("x.npy"))
    assert model.eval(correlated(), n=300) == json.loads(command("eval theirs -n 300 --json"))
    theirs = json.loads(command("energetics theirs -n 50 --json"))
    assert model.energetics(50)["work_kT"] == theirs["work_kT"]


def test_arrays_of_any_type_and_order_mean_the_same():
    whole = np.round(8 * correlated())
    forms = [
        whole,
        np.asfortranarray(whole, ">f4"),
        whole.astype(np.float16),
        whole.astype(int).tolist(),
    ]
    samples = [oscillon.train("table", form, overrides=QUICK).sample(50) for form in forms]
    assert all(np.array_equal(samples[0], other) for other in samples)


def test_a_dataframe_comes_back_with_its_types_and_relations():
    rng = np.random.default_rng(1)
    is_big = rng.random(400) < 0.4
    data = pd.DataFrame(
        {
            "size": np.where(is_big, "big", "small"),
            "mass": np.round(np.where(is_big, 9, 2) + rng.normal(0, 0.5, 400), 2),
            "count": rng.integers(0, 30, 400),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 90, 400), "D"),
            "flag": is_big,
        }
    )
    model = oscillon.train("table", data)
    frame = model.sample_frame(500)
    assert list(frame) == list(data)
    assert [kind.kind for kind in frame.dtypes] == [kind.kind for kind in data.dtypes]
    assert frame.groupby("size").mass.mean().to_list() == pytest.approx([9, 2], abs=0.4)
    given = model.sample_frame(40, given={"size": "big"})
    assert set(given["size"]) == {"big"} and given.mass.mean() > 8
    with pytest.raises(oscillon.DataError, match="huge"):
        model.sample(1, given={"size": "huge"})


def test_a_model_from_arrays_has_the_closed_form():
    spring = {"times": [0, 5], "alpha": np.ones((2, 2)), "edges": [[0, 1]], "kappa": [[2], [0]]}
    model = oscillon.Model.from_arrays(spring, kT=0.25)
    assert model.energy([1, -2]) == pytest.approx(2.5 + 9)
    assert model.force([[1, -2]], t=2.5) == pytest.approx(np.array([[-4, 5]]))
    trap = oscillon.Model.from_arrays({"times": [0, 5], "alpha": [[1], [1]]}, kT=0.25)
    assert trap.sample(4000).var() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("name", oscillon.PRETRAINED)
def test_pretrained_models_survive_their_arrays_and_a_pickle(name):
    model = oscillon.load(name)
    samples = model.sample(2)
    assert np.array_equal(
        oscillon.Model.from_arrays(model.arrays(), kT=model.kT).sample(2), samples
    )
    assert np.array_equal(pickle.loads(pickle.dumps(model)).sample(2), samples)


def test_a_label_chooses_the_class():
    model = oscillon.load("zeros-and-ones")
    zeros, ones = (model.sample(32, label=digit).sum(axis=1).mean() for digit in (0, 1))
    assert model.image_shape == (12, 12) and zeros > 1.5 * ones


def test_trajectories_run_from_the_bath_to_the_data(mixture):
    times, x = mixture.trajectories(2000, frames=10)
    assert x.shape == (11, 2000, 2) and times[0] == mixture.times[-1] and times[-1] == 0
    assert x[0].var() == pytest.approx(mixture.kT, rel=0.1)
    assert (x[-1, :, 0] < 0).mean() == pytest.approx(0.35, abs=0.06)


def test_verify(mixture):
    assert len(mixture.verify("ndarray").checks) > 20 and mixture.verify()
    assert oscillon.verify("mnist12", overrides={"data": {"side": 4}, "network.range": 2})


@pytest.mark.parametrize(
    ("error", "words", "action"),
    [
        (
            oscillon.ConfigError,
            "stepz",
            lambda _: oscillon.train("mixture", overrides={"train.stepz": 1}),
        ),
        (oscillon.ConfigError, "flex or", lambda model: model.sample(1, backend="cuda")),
        (oscillon.ConfigError, "seed", lambda model: model.sample(1, seed=-1)),
        (oscillon.ConfigError, "t must", lambda model: model.energy([0, 0], t=99)),
        (oscillon.ConfigError, "data.source", lambda _: oscillon.train("mixture", np.eye(3))),
        (oscillon.DataError, "real numbers", lambda _: oscillon.train("table", np.eye(3) * 1j)),
        (oscillon.DataError, "shape", lambda model: model.force([1, 2, 3])),
        (oscillon.FileError, "digits", lambda _: oscillon.load("numerals")),
        (oscillon.UnstableError, "escaped", lambda _: unconfined().sample(64)),
        (TypeError, "stpes", lambda model: model.sample(1, stpes=3)),
    ],
)
def test_errors_name_their_cause(mixture, error, words, action):
    with pytest.raises(error, match=words):
        action(mixture)


def unconfined():
    return oscillon.Model.from_arrays({"times": [0, 5], "alpha": [[-9], [-9]]}, kT=1)


def test_log_prob_and_denoising_are_the_commands(command):
    model, rows = oscillon.load("two-gaussians"), np.array([[0.7, -0.7], [-0.6, 0.7], [0.6, -0.5]])
    np.save("rows.npy", rows)
    command("likelihood two-gaussians --data rows.npy --out logp.npy")
    assert np.array_equal(model.log_prob(rows), np.load("logp.npy"))
    assert model.log_prob(rows[0]).shape == ()
    command("sample two-gaussians --noisy rows.npy --noise 0.2 --out clean.npy")
    assert np.array_equal(model.denoise(rows, 0.2), np.load("clean.npy"))
    with pytest.raises(oscillon.ConfigError, match="go together"):
        model.sample(1, noise=0.2)


def test_binary_pictures_are_bounded_denoised_and_written_one_by_one():
    model = oscillon.load("zeros-and-ones")
    rng, clean = np.random.default_rng(0), (model.sample(50) > 0.5).reshape(50, 12, 12) * 1.0
    shuffled = rng.permuted(clean.reshape(50, -1), axis=1)
    assert 0 > model.log_prob(clean).mean() > model.log_prob(shuffled).mean() + 50
    noisy = clean + 0.4 * rng.normal(size=clean.shape)
    assert ((model.denoise(noisy, 0.4, estimate=True) - clean) ** 2).mean() < 0.2 * 0.4**2
    model.write("folder/", 3)
    assert sorted(os.listdir("folder")) == ["0.png", "1.png", "2.png"]
