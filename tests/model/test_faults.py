"""Each fault in an experiment file is named by its key and its cause."""

import pytest
from model.experiments import build, text

from streamest.errors import InputError
from streamest.model import load_experiment, parse_experiment, template

FILE = text(detectors=["sees = { out = 0.5 }", 'sees = { out = 0.25 }\ndead_time = "22 ns"'], rest="[record]")
RATE, SEES = 'rate = "gamma"', "sees = { out = 0.5 }"

# The text to replace, its replacement, the key that the message starts with, and the cause.
FAULTS = [
    # Misspelt keys and names
    ("hamiltonian", "hamiltonain", "model", "unknown key 'hamiltonain'; did you mean 'hamiltonian'?"),
    ("dead_time", "deadtime", "detectors[1]", "did you mean 'dead_time'?"),
    ("[parameters]", "[Parameters]", "unknown key 'Parameters'", "did you mean 'parameters'?"),
    ("range =", "rnage =", "parameters.Omega", "did you mean 'range'?"),
    (RATE, 'rates = "gamma"', "model.jumps.out", "did you mean 'rate'?"),
    ("[record]", 'tick = "1 ps"', "detectors[1]", "it belongs under [record]"),
    ("Omega/2", "omega/2", "model.hamiltonian", "did you mean 'Omega'?"),
    (RATE, 'rate = "gama"', "model.jumps.out.rate", "did you mean 'gamma'?"),
    (SEES, "sees = { outt = 0.5 }", "detectors[0].sees", "there is no jump 'outt'; did you mean 'out'?"),
    ("Omega/2", "sqr(Omega)", "model.hamiltonian", "did you mean 'sqrt'?"),
    # Physics
    ("* sx", "* sp", "model.hamiltonian", "not Hermitian: H[0, 1]"),
    ("* sx", "* sx + 1e-6j*num", "model.hamiltonian", "H[1, 1] = 0+1e-06j is not real"),
    ("* sx", "* sp + 1*sm", "model.hamiltonian", "not Hermitian"),
    (RATE, 'rate = "gamma * (Omega - 0.21)"', "model.jumps.out.rate", "is negative (-0.01) at Omega = 0.2"),
    (RATE, 'rate = "(Omega - 3)**2 - 1e-7"', "model.jumps.out.rate", "is negative"),
    ("gamma = 1.0", "gamma = -1", "model.jumps.out.rate", "is negative (-1)"),
    ('"sm"', '"sqrt(4 - Omega) * sm"', "model.jumps.out.operator", "root is negative (-1) at Omega = 5"),
    ('"sm"', '"(-gamma)**0.5 * sm"', "model.jumps.out.operator", "root is negative (-1)"),
    (RATE, 'rate = "1j"', "model.jumps.out.rate", "must be real"),
    (RATE, 'rate = "1/(Omega - 0.2)"', "model.jumps.out.rate", "infinite"),
    (RATE, 'rate = "sm"', "model.jumps.out.rate", "holds an operator"),
    (SEES, f"{SEES}\ndark_rate = -1", "detectors[0].dark_rate", "is negative"),
    ("out = 0.5", "out = -0.5", "detectors[0].sees.out", "is negative"),
    (
        "out = 0.5",
        "out = 0.8",
        "detectors[0].sees.out + detectors[1].sees.out",
        "at most 1, but these reach 1.05",
    ),
    (
        "out = 0.5",
        'out = "Omega/6"',
        "detectors[0].sees.out + detectors[1].sees.out",
        "1.08333333333 at Omega = 5",
    ),
    ("dims = [2]", "dims = [3]", "model.initial_state", "steady state is not unique"),
    ('"sm"', '"sx"', "model.initial_state", "steady state is not unique"),
    ("dims = [2]", "dims = [2, 2]", "model", "nothing acts on subsystem 1"),
    ("* sx", "* sx(1)", "model.hamiltonian", "subsystems count from 0"),
    ("dims = [2]", "dims = [2]\ninitial_state = [2]", "model.initial_state", "one level, counted from 0"),
    # Limits
    ("dims = [2]", "dims = [11, 3]", "model.dims", "the Hilbert dimension is 33; the limit is 32"),
    ("dims = [2]", f"dims = {[1] * 99}", "model.dims", "99 subsystems"),
    (
        "[parameters]",
        "[parameters]\n" + "".join(f"p{i}.range = [0, 1]\n" for i in range(32)),
        "parameters",
        "33",
    ),
    (
        "[model]",
        "[model]\n" + "".join(f"jumps.j{i}.operator = 1\n" for i in range(256)),
        "model.jumps",
        "257",
    ),
    ("[record]", "[[detectors]]\nchannel = 0\ndark_rate = 1\n" * 63, "detectors", "the limit is 64"),
    (f'"sm", {RATE}', f'"{"1+" * 6000}sm", rate = "{"1+" * 6000}1"', "the numbers", "the limit is 20000"),
    # Parameters, detectors and settings
    ("[0.2, 5.0]", "[5.0, 0.2]", "parameters.Omega.range", "low must be less than high"),
    ("[0.2, 5.0]", "[0.2, inf]", "parameters.Omega.range", "finite"),
    ("value = 2.0", "value = 7", "parameters.Omega", "outside the range"),
    ("gamma = 1.0", "gamma = [0.1, 2]", "parameters.gamma", "write { range = [0.1, 2] }"),
    ("gamma = 1.0", "gamma = nan", "parameters.gamma", "finite"),
    ("gamma = 1.0", "gamma = true", "parameters.gamma", "must be a number"),
    ("gamma = 1.0", 'gamma = "1 mhz"', "parameters.gamma", "write MHz"),
    ("gamma = 1.0", "gamma = 1.0\nsx = 1", "parameters.sx", "name of an operator"),
    ("gamma = 1.0", "gamma = 1.0\nidle.range = [0, 1]", "parameters.idle", "nothing in the model"),
    ("channel = 2", "channel = 1", "detectors[1].channel", "already has a detector"),
    ("channel = 2", "channel = 2.5", "detectors[1].channel", "whole number"),
    ("channel = 2", "", "detectors[1].channel", "is missing"),
    ('"22 ns"', "22", "detectors[1].dead_time", "needs its unit"),
    ('"22 ns"', '"2,2 ns"', "detectors[1].dead_time", "not a comma"),
    ('"22 ns"', '"22 nm"', "detectors[1].dead_time", "the unit must be one of"),
    ('"22 ns"', '"-22 ns"', "detectors[1].dead_time", "greater than or equal to 0"),
    ('time_unit = "ns"', "", "time_unit", "is missing"),
    ("[record]", "[record]\nstart = 5\nend = 5", "record", "must come after start"),
    ("[record]", "[record]\nstart = 3.1e17", "record.start", "whole number"),
    ("dims = [2]", 'preset = "micromaser"\nlevels = 3', "model", "hamiltonian cannot be used together"),
    # Syntax
    ("Omega/2", "Omega^2", "model.hamiltonian", "write a power as **"),
    ("Omega/2", "2 Omega", "model.hamiltonian", "found 'Omega' at character 3"),
    ('"22 ns"', "22 ns", "is not valid TOML", "in quotes"),
    ('"22 ns"', "“22 ns”", "is not valid TOML", "straight quotes"),
    ("gamma = 1.0", "gamma = 1,5", "is not valid TOML", "line 7"),
]


@pytest.mark.parametrize(("old", "new", "key", "cause"), FAULTS, ids=[fault[1][:30] for fault in FAULTS])
def test_fault(old, new, key, cause):
    assert FILE.count(old) == 1
    with pytest.raises(InputError) as caught:
        parse_experiment(FILE.replace(old, new), source="lab.toml")
    assert str(caught.value).startswith(f"lab.toml: {key}")
    assert cause in str(caught.value)


def test_a_dark_superposition_makes_the_steady_state_not_unique():
    model = "dims = [2, 2]\nhamiltonian = 'Omega*(sx(0) + sx(1))'\njumps.out.operator = 'sm(0) + sm(1)'"
    with pytest.raises(InputError, match="not unique"):
        build(model)
    assert build(model + "\ninitial_state = [0, 0]").dims == (2, 2)


def test_the_preset_checks_its_parameters_and_size():
    with pytest.raises(InputError, match="also needs tau"):
        parse_experiment(template("micromaser").replace("tau =", "Tau ="))
    with pytest.raises(InputError, match=r"model\.levels: the Hilbert dimension is 33; the limit is 32"):
        parse_experiment(template("micromaser").replace("levels = 5", "levels = 33"))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"gama": 1}, "did you mean 'gamma'"),
        ({"Omega": 9}, "outside its range"),
        ({"gamma": float("nan")}, "finite"),
        ({"gamma": -2}, "rate: is negative"),
    ],
)
def test_values_that_are_set_are_checked(values, cause):
    with pytest.raises(InputError, match=cause):
        parse_experiment(FILE, values)
    with pytest.raises(InputError, match=cause):
        parse_experiment(FILE).with_values(values)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("def g(Omega): pass", "has no function f"),
        ("def f(:", "SyntaxError"),
        ("def f(Omega):\n    return 1 / 0", r"lab.py, line 4: ZeroDivisionError.* at Omega ="),
        ("def f(Omega): raise SystemExit", "SystemExit"),
        ("def f(gamma, Omegaa): pass", "did you mean 'Omega'"),
        ("def f(Omega): return sm", "must return"),
        ("def f(Omega): return Omega * sm, {'out': sm}", "not Hermitian"),
        ("def f(Omega): return sm + sm.T, {'out': np.sqrt(Omega - 0.21) * sm}", "negative there"),
        ("def f(Omega): return Omega * np.eye(3), {'out': sm}", "jump out has 2 rows"),
        ("def f(Omega): return Omega * np.eye(40), {}", "the limit is 32"),
        ("def f(Omega): return [sm, [sm, 'cos(t)']], {'out': sm}", "constant in time"),
        ("def f(Omega): return sm + sm.T, {'out': sm} if Omega < 4 else {}", "return every jump always"),
    ],
)
def test_fault_in_a_python_model(source, cause, tmp_path):
    (tmp_path / "lab.py").write_text(f"import numpy as np\nsm = np.array([[0, 1], [0, 0]])\n{source}")
    with pytest.raises(InputError, match=rf"model\.python: .*{cause}"):
        build('python = "lab.py:f"', folder=tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        ("dims =", '"\\u001b[2J" = 1\ndims ='),
        ("gamma = 1.0", '"\\u001b[2J" = 1'),
        (SEES, 'sees = { "\\u001b[2J" = 1 }'),
        ("[parameters]", 'jumps."\\u001b[2J" = { operator = "sm", rate = -1 }\n[parameters]'),
        ("Omega/2", "\\u001b[2J"),
        ("Omega/2", "\x1b[2J"),
        (FILE[FILE.index("dims") : FILE.index("[parameters]")], 'python = "\\u001b[2J.py:f"\n'),
        (FILE[FILE.index("dims") : FILE.index("[parameters]")], 'python = "loud.py:f"\n'),
    ],
)
def test_messages_hold_no_control_characters(change, tmp_path):
    (tmp_path / "loud.py").write_text("raise ValueError('\\x1b[2J')")
    (tmp_path / "lab.toml").write_text(FILE.replace(*change))
    with pytest.raises(InputError, match=r"\\x1b") as caught:
        load_experiment(tmp_path / "lab.toml")
    assert str(caught.value).isprintable()


def test_a_space_that_looks_like_another_is_spelled_out(tmp_path):
    with pytest.raises(InputError, match=r"my\\xa0lab\.toml"):
        load_experiment(tmp_path / "my\u00a0lab.toml")
