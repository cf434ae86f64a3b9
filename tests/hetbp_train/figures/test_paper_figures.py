"""The figures and the table for a paper."""

import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import hetbp_gym as hb
import hetbp_train
from hetbp_train import evaluate, load_evaluation
from support import ROOT

RELEASED = ROOT / "tests" / "data" / "formats" / "evaluation-1"
SMALL = {"devices": 14, "topologies": 3, "flow_sets": 1, "slots": 300, "workers": 1}
ODD = r"_a $\x$ 50% & a/very_long:Label@that/goes/on/and_on/and/on/best.safetensors"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    policies = {"mine": ["joint", "siloed"], ODD: "backpressure"}
    evaluate(policies, out, sweep={"loss": [0.2, 0, 0.1]}, **SMALL)
    return out


def lines_of(axes):
    return {line.get_label(): line for line in axes.get_lines()}


def delays(summary, policy):
    return summary[(summary["metric"] == "delay") & (summary["policy"] == policy)]


def test_a_sweep_is_drawn_on_the_users_axes_in_the_order_of_its_values(folder):
    axes = Figure().add_subplot()
    assert hetbp_train.plot_sweep(folder, ax=axes) is axes
    rows = delays(load_evaluation(folder).summary, "mine").sort_values("loss")
    assert lines_of(axes)["mine"].get_xydata() == pytest.approx(rows[["loss", "mean"]].to_numpy())
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["reference", "mine", ODD]
    axes.figure.draw_without_rendering()  # which fails if the label is read as a formula


def test_changes_are_from_the_baseline_with_their_intervals_and_keep_their_colours(folder):
    axes = hetbp_train.plot_change(folder, baseline=ODD, policies=["mine"])
    rows = delays(load_evaluation(folder).against(ODD), "mine").sort_values("loss")
    line = lines_of(axes)["mine"]
    assert line.get_ydata() == pytest.approx(rows["percent"].to_numpy())
    ends = np.array(axes.collections[0].get_segments())[..., 1]
    assert ends == pytest.approx(rows[["percent_low", "percent_high"]].to_numpy())
    assert line.get_color() == lines_of(hetbp_train.plot_sweep(folder))["mine"].get_color()
    one = hetbp_train.plot_change(folder, where={"loss": 0})
    assert [label.get_text() for label in one.get_yticklabels()] == ["mine", ODD]


def test_the_cdf_is_that_of_the_traced_packets_with_no_new_simulation(folder, monkeypatch):
    shares = []
    for run in load_evaluation(folder).runs.query("loss == 0.1 and policy == @ODD").itertuples():
        seeds = {"seed": run.seed, "topology_seed": run.topology_seed}
        scenario = hb.random_scenario(14, slots=300, loss=0.1, trace=True, **seeds)
        packets = hb.simulate(scenario, "backpressure").trace_table().drop_duplicates("packet")
        waited = packets.query("fate == 'delivered'")["delay"].to_numpy(int)
        shares.append(np.bincount(waited, minlength=400).cumsum() / len(packets))
    monkeypatch.setattr("hetbp_train.evaluation.runs.play", None)
    x, y = lines_of(hetbp_train.plot_delay_cdf(folder, where={"loss": 0.1}))[ODD].get_data()
    assert max(x) > 128 and y[-1] < 1
    assert np.asarray(y) == pytest.approx(np.mean(shares, axis=0)[np.asarray(x)])


def test_a_figure_never_mixes_settings(folder):
    with pytest.raises(ValueError, match=r"several values of loss.*0\.2, 0, 0\.1"):
        hetbp_train.plot_delay_cdf(folder)
    with pytest.raises(ValueError, match="no runs have loss = 7"):
        hetbp_train.plot_delay_cdf(folder, where={"loss": 7})
    with pytest.raises(ValueError, match="no setting varies"):
        hetbp_train.plot_sweep(folder, where={"loss": 0})


@pytest.mark.filterwarnings("ignore:.*holds only")
def test_an_interrupted_evaluation_gives_no_figure(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    lines = (tmp_path / "runs.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "runs.jsonl").write_text("".join(lines[:-4]))  # all the runs of the last scenario
    for draw in (hetbp_train.plot_sweep, hetbp_train.plot_change, hetbp_train.plot_delay_cdf):
        with pytest.raises(ValueError, match="only 32 of its 36 runs"):
            draw(tmp_path)


@pytest.mark.parametrize(
    ("values", "ticks"),
    [([100, None, 5], ["5", "100", "none"]), ({2: 100, 1: 5}, ["2", "1"])],
)
def test_values_that_are_not_all_numbers_get_a_tick_each(values, ticks):
    result = evaluate("joint", sweep={"buffer": values}, **SMALL | {"slots": 10})
    assert [each.get_text() for each in hetbp_train.plot_sweep(result).get_xticklabels()] == ticks
    assert hetbp_train.plot_delay_cdf(result, where={"buffer": ticks[-1]}).get_lines()


def test_a_change_that_is_undefined_is_named(folder, hetbp):
    assert "no figure change-dropped" in hetbp(f"plot {folder} --metric dropped --where loss=0")


def write_log(folder, values, prefix="curve"):
    folder.mkdir()
    (folder / "manifest.json").write_text('{"format": "hetbp-training/1", "settings": {}}')
    rows = [f"{3 * n},{n},{prefix}/delay_percent,{value}\n" for n, value in enumerate(values)]
    other = "3,1,validation/control_delay_percent,9\n"
    (folder / "log.csv").write_text("".join(["step,seconds,name,value\n", other, *rows, "12,4"]))
    return folder


def test_a_groups_learning_curve_is_the_mean_up_to_its_shortest_run(tmp_path):
    runs = write_log(tmp_path / "a", [0, -10, -20]), write_log(tmp_path / "b", [0, -30, -40, -50])
    axes = hetbp_train.plot_learning_curves({"mine": runs})
    assert lines_of(axes)["mine"].get_xydata().tolist() == [[0, 0], [3, -20], [6, -30]]
    with pytest.raises(ValueError, match="validated on delay, not goodput"):
        hetbp_train.plot_learning_curves(runs, "goodput")


def test_the_command_writes_every_figure(folder, hetbp, tmp_path):
    write_log(tmp_path / "old", [-5, -9], "validation")
    printed = hetbp(f"plot {folder} earlier=old --out paper")
    stems = ["sweep-delay", "change-delay", "learning"]
    stems += [f"cdf-loss-{loss}" for loss in (0, 0.1, 0.2)]
    expected = {"table.tex", *(f"{stem}.{end}" for stem in stems for end in ("pdf", "png"))}
    assert {path.name for path in (tmp_path / "paper").iterdir()} == expected
    assert "only the validations" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing", "there is no folder missing"),
        (".", "not a folder of hetbp evaluate or hetbp train"),
        ("{0} {0}", "one evaluation at a time"),
        ("{0} --baseline mien", "mine"),
        ("{0} --metric dellay", "delay"),
        ("{0} --where buffer=3", "unknown setting"),
        ("{0} --where loss=0 --where loss=0.1", "twice"),
        ("{0} --metric delay_p99", "only a column of the runs"),
        ("{0} --seconds", "needs the folder of a training run"),
    ],
)
def test_bad_arguments_are_named_and_write_nothing(arguments, message, folder, hetbp, tmp_path):
    with pytest.raises(SystemExit, match=message):
        hetbp(f"plot {arguments.format(folder)}")
    assert not (tmp_path / "figures").exists()


def test_a_released_folder_says_that_it_lacks_the_cdf_and_gives_the_rest(hetbp, tmp_path):
    printed = hetbp(f"plot {RELEASED}")
    assert "the delay CDF cannot be drawn, because 4 of the 4 runs" in printed
    written = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert written == {"change-delay", "table"}
    with pytest.raises(ValueError, match="without the distribution of their delays"):
        hetbp_train.plot_delay_cdf(RELEASED)


def test_the_table_has_the_summarys_numbers(folder):
    evaluation = load_evaluation(folder)
    row = delays(evaluation.summary, "mine").query("loss == 0").iloc[0]
    cells = f"mine & ${row['mean']:.1f}$ & ${row['iqm']:.1f}$ & ${row['percent']:+.1f}\\%"
    assert cells in evaluation.latex(where={"loss": 0})


@pytest.mark.slow
def test_the_table_fits_an_ieee_column(folder, tmp_path):
    if not shutil.which("kpsewhich") or subprocess.run(["kpsewhich", "IEEEtran.cls"]).returncode:
        pytest.skip("needs LaTeX with the class IEEEtran")
    table = load_evaluation(folder).latex(["delay", "goodput", "delivery_ratio"])
    head = r"\documentclass[conference]{IEEEtran}\usepackage{booktabs,tabularx}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{head}Text.\n{table}\\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
