"""Gradient training equals torch's own. Most tests call the workers' code without a fleet."""

import json
import os
from types import SimpleNamespace

import numpy as np
import pytest

from device_agents.compute.gradients import Gradients
from device_agents.compute.interruption import Interrupted
from device_agents.sums.encoding import Encoding
from device_agents.tasks.registry import load_task
from hgc_fl import InputError
from hgc_fl.fleet import dump_fleet, load_fleet, parse_fleet
from hgc_fl.records.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from hgc_fl.training.gradient_method import GradientMethod
from hgc_fl.training.problem import Problem
from tests.harness.reference import distance
from tests.harness.runs import ROOT, fleet_text

torch = pytest.importorskip("torch")

from device_agents.tasks.torch_task import make_cuda_repeatable  # noqa: E402
from tests.device_agents.tasks import models  # noqa: E402

RNG = np.random.default_rng(0)
Y = RNG.integers(3, size=61)
X = (RNG.normal(size=(3, 6))[Y] + RNG.normal(size=(61, 6))).astype(np.float32)
TUNED = {"weight_decay": 0.1, "clip_norm": 0.3, "schedule": "cosine", "warmup_rounds": 5}


@pytest.fixture
def problem(tmp_path):
    def problem(task="Habitual", x=X, y=Y, **keys):
        np.savez(tmp_path / "own.npz", x_train=x, y_train=y, x_test=x, y_test=y)
        keys = {"batch_size": 0, "rounds": 30, "seed": 4, "shards": 4, **keys}
        task = task if task == "logistic" else f"tests.device_agents.tasks.models:{task}"
        return Problem.of(
            load_fleet(None, {"task": task, "dataset": str(tmp_path / "own.npz"), **keys})
        )

    return problem


def method_for(problem):
    return GradientMethod(problem, lambda *_: None)


def trained(problem, rounds, method=None, task=None):
    method, job = method or method_for(problem), problem.job
    task = task or load_task(job.task, job.input_shape, job.classes, seed=job.seed)
    worker = Gradients(task, job, {k: problem.shard(k) for k in range(job.shards)})

    def summer(work):
        done = Encoding()
        done.run(worker, work, [(k, 1) for k in range(job.shards)], 0, lambda: False, lambda: 0.0)
        return SimpleNamespace(vector=done.total, weight=len(Y), notes=done.notes)

    for number in rounds:
        method.run_round(number, summer)
    return method.checkpoint()[0]


def by_torch(optimizer, rate, tuned):
    torch.manual_seed(4), np.random.seed(4)
    module = models.Habits(3)
    kind = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[optimizer]
    keys = {"momentum": 0.9} if optimizer == "sgd" else {}
    optimiser = kind(module.parameters(), rate, **keys, **({"weight_decay": 0.1} if tuned else {}))
    schedules = torch.optim.lr_scheduler
    if tuned:
        rising, falling = (
            schedules.LinearLR(optimiser, 1 / 5, 1, 4),
            schedules.CosineAnnealingLR(optimiser, 25),
        )
        schedule = schedules.SequentialLR(optimiser, [rising, falling], [5])
    for _ in range(30):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(module(torch.tensor(X)), torch.tensor(Y)).backward()
        if tuned:
            torch.nn.utils.clip_grad_norm_(module.parameters(), 0.3)
        optimiser.step()
        if tuned:
            schedule.step()
    return module


def assert_close(found, module):
    found, expected = dict(found), {k: v.numpy() for k, v in module.state_dict().items()}
    np.testing.assert_array_equal(found.pop("mask"), expected.pop("mask"))
    assert distance(found, expected) < 1e-4


@pytest.mark.parametrize("tuned", [False, True])
@pytest.mark.parametrize("optimizer", ["sgd", "adam", "adamw"])
def test_each_optimiser_equals_torchs_and_resumes(problem, tmp_path, optimizer, tuned):
    keys = {"optimizer": optimizer, "learning_rate": 0.02, **(TUNED if tuned else {})}
    whole = trained(problem(**keys), range(1, 31))
    assert_close(whole, by_torch(optimizer, 0.02, tuned))

    first, second = (method_for(problem(**keys)) for _ in range(2))
    trained(problem(**keys), range(1, 13), first)
    write_checkpoint(tmp_path / "saved.npz", Checkpoint(12, 1, {}, *first.checkpoint()))
    second.restore(read_checkpoint(tmp_path / "saved.npz"))
    np.testing.assert_equal(trained(problem(**keys), range(13, 31), second), whole)


@pytest.mark.slow
def test_a_real_fleet_trains_resumes_and_measures(run, write, tmp_path):
    np.savez(tmp_path / "own.npz", x_train=X, y_train=Y, x_test=X, y_test=Y)
    keys = 'task = "tests.device_agents.tasks.models:Habitual"\ndataset = "own.npz"'
    keys += '\noptimizer = "adamw"'
    path = write(fleet_text(2, 2, f"[training]\n{keys}\nbatch-size = 0\nseed = 4"))
    env = {"PYTHONPATH": str(ROOT)}
    run.complete("emulate", path, "--rounds", 12, env=env)
    run.complete("emulate", path, "--rounds", 30, "--resume", env=env)
    module = by_torch("adamw", 0.001, tuned=False)
    assert_close(run.model, module)
    output, last = module(torch.tensor(X)).detach(), run.rounds[-1]
    assert last["accuracy"] == pytest.approx((output.argmax(1).numpy() == Y).mean(), abs=1e-6)
    worst = -output.log_softmax(1)[range(61), Y].min().item()
    own = json.loads((run.out / "metrics.jsonl").read_text().splitlines()[-1])
    assert own["server"]["worst"] == pytest.approx(worst, rel=1e-4)
    assert json.loads((run.out / "model.json").read_text())["classes"] == 3


def test_another_optimiser_does_not_resume(problem):
    saved = Checkpoint(1, 1, {}, *method_for(problem()).checkpoint())
    with pytest.raises(InputError, match="optimizer = 'sgd', and this run 'adam'"):
        method_for(problem(optimizer="adam")).restore(saved)


def test_an_optimisers_defaults_follow_it_through_a_kit(tmp_path):
    text = dump_fleet(parse_fleet(fleet_text(1, 1), "", tmp_path), "")
    training = parse_fleet(text, "", tmp_path, {"optimizer": "adamw"}).training
    assert (training.learning_rate, training.weight_decay) == (0.001, 0.01)


def test_constants_that_the_seed_does_not_determine_are_the_servers(problem, monkeypatch):
    server = problem("Unseeded")
    assert "scales.0, scales.1" in server.notes[-1]
    expected = trained(server, range(1, 4), task=server.task)
    monkeypatch.setattr(models, "OUTSIDE", torch.zeros(6))
    np.testing.assert_equal(trained(server, range(1, 4)), expected)

    resumed = method_for(problem("Unseeded"))
    resumed.restore(Checkpoint(0, 1, {}, *method_for(server).checkpoint()))
    np.testing.assert_equal(trained(server, range(1, 4), resumed), expected)


def test_an_interrupted_gradient_leaves_nothing_behind(problem):
    server = problem()
    expected, task = trained(server, [1]), server.task

    def interrupt(_):
        hook.remove()
        raise Interrupted

    hook = task._module.first.weight.register_hook(interrupt)
    with pytest.raises(Interrupted):
        trained(server, [1], task=task)
    np.testing.assert_equal(trained(server, [1], task=task), expected)


def test_float64_keeps_small_steps_and_a_failing_accuracy_is_absent(problem, caplog):
    server = problem("Precise", learning_rate=1e-3)
    arrays = trained(server, [1])
    assert 0 < np.abs(arrays["bias"] - 1e9).max() < 1e-3
    assert server.evaluate(arrays) == server.evaluate(arrays) == {}
    assert caplog.text.count("accuracy cannot be computed") == 1


@pytest.mark.parametrize("suffix", ["npz", "pt", "safetensors"])
def test_saved_weights_are_the_first_model(problem, tmp_path, suffix):
    state, path = torch.nn.Linear(6, 3).bfloat16().state_dict(), tmp_path / f"start.{suffix}"
    expected = {name: tensor.float().numpy() for name, tensor in state.items()}
    if suffix == "npz":
        np.savez(path, **expected)
    elif suffix == "pt":
        torch.save({"epoch": 3, "state_dict": {f"module.{k}": v for k, v in state.items()}}, path)
    else:
        table = {
            "weight": {"dtype": "BF16", "shape": [3, 6], "data_offsets": [0, 36]},
            "bias": {"dtype": "F32", "shape": [3], "data_offsets": [36, 48]},
        }
        header = json.dumps(table).encode()
        body = state["weight"].view(torch.int16).numpy().tobytes() + expected["bias"].tobytes()
        path.write_bytes(len(header).to_bytes(8, "little") + header + body)
    np.testing.assert_equal(problem("Linear", initial_model=str(path)).initial, expected)
    with pytest.raises(InputError, match="arrays of the same model"):
        problem(initial_model=str(path))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        problem("Linear", initial_model=str(path))


IDS, IMAGES = RNG.integers(9, size=(61, 6)), RNG.random((61, 6, 6))


@pytest.mark.parametrize(
    ("task", "x", "y", "fix"),
    [
        ("Linear", IDS.astype("i2"), Y, "save x.astype('float32')"),
        ("Linear", X.reshape(-1, 2, 3), Y, "save x.reshape(len(x), -1)"),
        ("Tokens", IDS.astype("u2"), Y, "save x.astype('int64')"),
        ("Tokens", IDS.astype(float), Y, "save x.astype('int64')"),
        ("Grey", IMAGES, Y, "save x[:, None]"),
        ("Grey", IMAGES[..., None], Y, "save x.transpose(0, 3, 1, 2)"),
        ("Linear", X, np.eye(3, dtype=int)[Y], "save y.argmax(axis=1)"),
        ("Linear", X, np.eye(3)[Y], "save y.argmax(axis=1)"),
        ("Linear", X, Y.astype(float), 'set label-type = "class"'),
        ("Linear", IDS, Y + 0.0, "save x.astype('float32'), and set label-type = \"class\""),
        ("Linear", X, X[:, :1], "give the task a loss"),
        ("Linear", X, X[:, 0], "give the task a loss"),
        ("Squares", X, X[:, 0], "output.reshape(target.shape)"),
    ],
)
def test_data_that_a_task_cannot_take_is_refused_with_the_fix(problem, task, x, y, fix):
    with pytest.raises(InputError) as refusal:
        problem(task, x, y)
    assert fix in str(refusal.value)


@pytest.mark.parametrize(
    ("task", "pixels", "scaled", "note"),
    [
        ("Tokens", None, False, "left unscaled"),
        ("logistic", None, True, "divided by 255"),
        ("logistic", True, True, ""),
        ("logistic", False, False, ""),
    ],
)
def test_bytes_are_never_rescaled_without_a_word(problem, task, pixels, scaled, note):
    found = problem(task, IDS.astype(np.uint8), pixels=pixels)
    assert found.dataset.preparation.pixels == scaled == (found.shard(0)["x"].dtype == np.uint8)
    said = [text for text in found.notes if "uint8" in text]
    assert [note in text for text in said] == ([True] if note else [])


def pooled(task, optimiser, x, y, rounds):
    """Return the module of `task` after torch's own steps on all the samples."""
    torch.manual_seed(4)
    module = task.model()
    optimiser, dtype = optimiser(module.parameters()), next(module.parameters()).dtype
    for _ in range(rounds):
        optimiser.zero_grad()
        task.loss(module(torch.tensor(x).to(dtype)), torch.tensor(y)).backward()
        optimiser.step()
    return {name: tensor.float().numpy() for name, tensor in module.state_dict().items()}


def sgd(parameters):
    return torch.optim.SGD(parameters, 0.5, 0.9)


PAIRS = np.column_stack([Y, np.where(X[:, 0] > 0, Y, 2)])


@pytest.mark.parametrize(
    ("task", "y"),
    [
        ("Weighted", PAIRS),
        ("Padded", PAIRS),
        ("Squeezed", PAIRS),
        ("WeightedByHand", PAIRS),
        ("Paired", np.column_stack([Y, np.where(Y == 1, -100, Y)])),
    ],
)
def test_class_weights_apply_as_on_the_pooled_rows_though_each_class_has_its_own_shards(
    problem, task, y
):
    server = problem(task, y=y)
    server.indices[:] = [*(np.flatnonzero(label == Y) for label in range(3)), np.arange(0)]
    expected = pooled(server.task, sgd, X, y, 20)
    assert distance(trained(server, range(1, 21)), expected) < 1e-4
    assert not any("cannot be split" in note for note in server.notes)


@pytest.mark.parametrize(
    ("task", "y", "splits"),
    [("Summed", Y, False), ("Rooted", X[:, 0], False), ("Absolute", X[:, 0], True)],
)
def test_a_loss_that_cannot_be_split_gets_a_note(problem, task, y, splits):
    assert any("cannot be split" in note for note in problem(task, y=y).notes) != splits


def test_a_loss_whose_dry_run_fails_gets_a_note(problem):
    assert any("could not be tried" in note for note in problem("Picky").notes)


@pytest.mark.parametrize("optimizer", ["sgd", "adam", "adamw"])
def test_a_parameter_without_a_gradient_is_left_alone(problem, optimizer):
    server = problem("Shifting", optimizer=optimizer, learning_rate=0.02, weight_decay=0.1)
    kind = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[optimizer]
    keys = {"momentum": 0.9} if optimizer == "sgd" else {}
    expected = pooled(server.task, lambda p: kind(p, 0.02, weight_decay=0.1, **keys), X, Y, 20)
    assert distance(trained(server, range(1, 21)), expected) < 1e-4


@pytest.mark.parametrize("task", ["Halved", "Halved16"])
def test_a_module_in_half_precision_trains(problem, task):
    server = problem(task)
    arrays = trained(server, range(1, 11))
    assert distance(arrays, pooled(server.task, sgd, X, Y, 10)) < 0.02
    assert server.accuracy(arrays) > 0.7


def test_plain_tensors_follow_the_module_to_its_device(problem):
    """torch's device "meta" stands in for a GPU: it too refuses to mix with the CPU's tensors."""
    server = problem("Unseeded")
    task = load_task(server.job.task, (6,), 3)
    task.weights = {"classes": torch.ones(3)}
    task._device = torch.device("meta")
    task._tensors = task._module.to(task._device).state_dict(keep_vars=True)
    task.load({name: np.zeros_like(array) for name, array in server.initial.items()})
    assert all(held.is_meta for held in (*task._module.scales, task.weights["classes"]))
    assert task._output(X).is_meta and not models.OUTSIDE.is_meta


@pytest.mark.parametrize(("shape", "warned"), [((20, 3), True), ((3, 20), False)])
def test_standardization_says_which_axis_it_took(problem, shape, warned):
    server = problem("logistic", RNG.normal(size=(61, *shape)), standardize=True)
    assert f"for {shape[0]} channels, and standardized each channel" in " ".join(server.notes)
    assert ["x.transpose(0, 2, 1)" in text for text in server.warnings] == (
        [True] if warned else []
    )


def test_a_module_is_loaded_in_the_mode_in_which_it_was_saved():
    task = models.Merging((6,), 3)
    for seed in range(3):
        saved = task.initial_arrays(seed)
        hidden = X @ saved["0.weight"].T + saved["0.bias"]
        scores = hidden @ (saved["1.weight"] + saved["1.up"] @ saved["1.down"]).T + saved["1.bias"]
        loss = torch.nn.functional.cross_entropy(torch.tensor(scores), torch.tensor(Y)).item()
        task.load(saved)
        for _ in range(2):
            assert task.gradient(X, Y, RNG)[0] == pytest.approx(loss, 1e-5)
            assert task.accuracy(X, scores.argmax(1)) == 1


def test_on_cuda_torch_is_asked_for_repeatable_operations(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(torch.backends, "cudnn", SimpleNamespace())
    try:
        make_cuda_repeatable()
        assert torch.are_deterministic_algorithms_enabled()
        assert torch.is_deterministic_algorithms_warn_only_enabled()
    finally:
        torch.use_deterministic_algorithms(False)
    assert os.environ["CUBLAS_WORKSPACE_CONFIG"] == ":4096:8"
