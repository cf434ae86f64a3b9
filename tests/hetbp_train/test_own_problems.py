"""A user's objective, metrics and scenarios."""

import json
import math
from operator import attrgetter

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import benchmark, evaluate, load_evaluation, train
from hetbp_train.training.cases import validation_cases
from hetbp_train.training.presets import make_config
from support import Nothing, finish

TINY = {"devices": 10, "slots": 30, "validation_slots": 30, "validation_scenarios": 3}
TINY |= {"batch": 2, "workers": 1}
FEW = {"devices": 10, "slots": 30, "topologies": 4, "flow_sets": 1, "workers": 1}


def logged(folder, name):
    log = pd.read_csv(folder / "log.csv")
    return log[log["name"] == name]["value"].tolist()


@pytest.mark.slow
def test_training_lowers_the_objective_that_it_is_given(tmp_path):
    """Less delivery is nothing that the trainer would seek by itself."""
    scenarios = [hb.random_scenario(12, "bursty", seed, slots=40) for seed in range(8)]
    settings = TINY | {"steps": 25, "batch": 6, "learning_rate": 0.5, "validation_scenarios": 6}
    delivered = []
    for sign in (1, -1):
        folder = tmp_path / str(sign)
        best = train("formula", folder, objective=lambda r, s=sign: s * r.delivered, **settings)
        policy = hetbp_agents.load(best)
        delivered.append(sum(hb.simulate(each, policy).delivered for each in scenarios))
        assert logged(folder, "validation/objective_change")[-1] < 0
    assert delivered[0] < sum(hb.simulate(each).delivered for each in scenarios) < delivered[1]


@pytest.mark.slow
def test_the_command_takes_a_function_and_refuses_a_folder_of_another(hetbp, hasty, tmp_path):
    (tmp_path / "goal.py").write_text(
        "import hetbp_gym as hb\n"
        "def loss(result): return -result.on_time_ratio\n"
        "def other(result): return result.late\n"
        "def draw(seed): return hb.random_scenario(8, seed=seed, slots=20, deadline=4)\n"
    )
    command = "train support:Nothing --scenario goal:draw --steps 2 --workers 1 --out run "
    command += "--set batch=2 --set validation_scenarios=3 --objective goal:"
    assert "the module compared with the linear baseline: objective " in hetbp(command + "loss")
    policy = hetbp_agents.load("run/linear.safetensors")
    assert policy.scheduler.view.names[-3:] == ("slack", "late", "priority")
    with pytest.raises(SystemExit, match="objective was loss"):
        hetbp(command + "other")
    table = hetbp(
        "evaluate priority --scenario goal:draw --metric goal:loss,tardy=goal:other --workers 1"
    )
    assert "loss, difference" in table and "tardy" in table and "On-time ratio" in table


def test_objectives_are_told_apart_by_their_values(tmp_path):
    def run(name, objective):
        train("formula", tmp_path / name, objective=objective, steps=1, **TINY)

    one, other, same = (lambda r: r.delay), (lambda r: r.delay_p95), (lambda r: r.delay)
    getters = attrgetter("delay"), attrgetter("energy"), attrgetter("delay")
    for name, (first, changed, again) in {"lambda": (one, other, same), "getter": getters}.items():
        run(name, first)
        run(name, again)
        with pytest.raises(ValueError, match=r"the objective .* has changed"):
            run(name, changed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, r"objective loss failed: ZeroDivisionError.*test_own_problems.py, line"),
        (lambda: math.nan, "objective loss must return a finite number, not nan"),
        (lambda: "low", "must return a finite number, not 'low'"),
    ],
)
def test_a_faulty_objective_stops_the_run_and_loses_nothing(tmp_path, hasty, fault, message):
    flag, folder = str(tmp_path / "broken"), tmp_path / "run"

    def loss(result):
        return fault() if type(tmp_path)(flag).exists() else result.delay

    def run(out, **more):
        return train(Nothing, out, objective=loss, steps=3, validate_every=1, **TINY, **more)

    def files():
        return {path.name: path.read_bytes() for path in folder.glob("*.safetensors")}

    saved = {}

    def breaking(step, figures):
        saved.update(files())
        (tmp_path / "broken").touch()

    with pytest.raises(ValueError, match=message):
        run(folder, callback=breaking)
    assert len(saved) == 4 and files() == saved
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "never")
    assert not (tmp_path / "never").exists()
    (tmp_path / "broken").unlink()
    run(folder)
    assert len(logged(folder, "validation/loss")) == 3


def test_an_objective_stands_in_for_a_tasks_measure():
    def measures(**settings):
        config = make_config("a:B", tasks=["deadline", "mixed"], validation_scenarios=2, **settings)
        return [case.measure for case in validation_cases(config)]

    assert measures() == ["weighted_on_time_ratio", "delay"]
    assert measures(objective="delay") == ["delay", "delay"]
    assert measures(objective=len) == ["objective", "objective"]
    stored = make_config("a:B", tasks=["deadline", "heavy"]).stored()
    with pytest.warns(UserWarning, match="heavy keeps its own measure"):
        assert make_config(**stored).stored() == stored
    with pytest.raises(ValueError, match="goes with the method es"):
        make_config("a:B", method="ppo", objective=len)
    with pytest.raises(ValueError, match="give FILE:FUNCTION"):
        make_config("a:B", objective="delay_p95")


def test_a_metric_is_a_column_with_paired_intervals(tmp_path):
    metrics = {"=minus $x$": lambda r: -r.delay, "<b>none": lambda r: math.nan}
    found = evaluate(["joint"], tmp_path, metrics=metrics, **FEW)
    rows = found.summary.set_index(["metric", "policy"])
    own, delay = rows.loc["=minus $x$", "joint"], rows.loc["delay", "joint"]
    assert own["difference_low"] == pytest.approx(-delay["difference_high"])
    assert own["difference_low"] < own["difference"] == pytest.approx(-delay["difference"])
    assert str(load_evaluation(tmp_path)) == str(found) and "On-time" not in str(found)
    assert ",'=minus $x$," in (tmp_path / "runs.csv").read_text().splitlines()[0]
    assert [axes.get_xlabel() for axes in found.plot().axes][-1] == "=minus $x$"
    with pytest.raises(ValueError, match="other settings"):
        evaluate(["joint"], tmp_path, metrics=metrics | {"<b>none": lambda r: 0}, **FEW)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"delay": len}, "cannot be called 'delay'"),
        ([lambda r: 0], "name it as in"),
        ({"a": 3}, "must be a function"),
        ({"a": lambda r: r.dealy}, "metric <lambda> failed: AttributeError"),
        ({"a": lambda r: r.backlog}, "must return a finite number"),
    ],
)
def test_a_bad_metric_is_named_before_any_work(tmp_path, metrics, message):
    with pytest.raises(ValueError, match=message):
        evaluate(["joint"], tmp_path / "out", metrics=metrics, **FEW)
    assert not (tmp_path / "out").exists()


def test_results_show_in_a_notebook():
    found = evaluate({"<i>mine": "joint"}, **FEW)
    assert "<td>&lt;i&gt;mine</td>" in found._repr_html_()
    ranking = benchmark(tasks=["mixed", "deadline"])
    assert ranking._repr_html_().count("<tr>") == ranking.runs["policy"].nunique() + 2
    figures = found.plot(metrics="delay"), ranking.plot(policies=["joint", "priority"])
    assert [len(each.axes) for each in figures] == [1, 3]
    assert all(each._repr_png_().startswith(b"\x89PNG") for each in figures)


@pytest.mark.slow
def test_the_new_tasks_leave_the_score_alone(tmp_path):
    scored = [name for name, task in hb.TASKS.items() if task.scored]
    ten, everything = benchmark(tasks=scored, out=tmp_path), benchmark()
    scores = [
        each.summary.query("task == 'overall'")["factor"].tolist() for each in (ten, everything)
    ]
    assert len(scored) == 10 and scores[0] == scores[1]
    assert str(benchmark(out=tmp_path)) == str(ten) != str(everything)


def own_scenario(seed):
    return hb.random_scenario(6 + seed % 3, seed=seed, slots=6)


def test_every_face_draws_from_a_function():
    env = gym.make("HetMuNet-v0", scenarios=own_scenario, num_devices=20)
    agents = hb.parallel_env(scenarios=own_scenario)
    vector = gym.make_vec("HetMuNet-v0", 2, scenarios=own_scenario)
    for each in (env, agents, vector):
        each.reset(seed=4)
    assert env.unwrapped.scenario == agents.scenario == vector.scenarios()[0] == own_scenario(4)
    env.reset(options={"scenario": hb.random_scenario(20, slots=3)})
    env.set_wrapper_attr("slots", 4)
    env.reset()
    assert len(finish(env)) == 4
    with pytest.raises(ValueError, match="num_devices cannot be set"):
        env.set_wrapper_attr("num_devices", 9)
    with pytest.raises(ValueError, match="must be Scenario"):
        gym.make("HetMuNet-v0", scenarios=lambda seed: seed)


def test_a_learner_follows_a_curriculum_across_episodes():
    level = {"devices": 6}
    env = hb.sb3_vec_env(
        2,
        scenarios=lambda seed: hb.random_scenario(level["devices"], seed=seed, slots=5),
        num_devices=12,
        view="compact",
        training=True,
    )
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=16, n_epochs=1, seed=0).learn(16)
    level["devices"] = 12
    model.learn(16, reset_num_timesteps=False)
    assert [each.num_devices for each in env.get_attr("scenario")] == [12, 12]


def test_a_run_tells_a_curriculum_its_step(tmp_path):
    notes = str(tmp_path / "notes")

    def curriculum(seed, step):
        with open(notes, "a") as file:
            print(json.dumps([seed >= 2**54, step]), file=file)
        return hb.random_scenario(6 + step, seed=seed, slots=10)

    train("formula", tmp_path / "run", scenarios=curriculum, steps=3, **TINY)
    calls = np.array([json.loads(line) for line in (tmp_path / "notes").read_text().splitlines()])
    assert calls[calls[:, 0] == 0, 1].tolist() == [0, 0, 1, 1, 2, 2]
    assert set(calls[calls[:, 0] == 1, 1]) == {3}


def test_an_evaluation_refuses_a_function_that_ignores_its_seed():
    with pytest.raises(ValueError, match="one scenario for several seeds"):
        evaluate(["joint"], scenarios=lambda seed: own_scenario(0), workers=1)
