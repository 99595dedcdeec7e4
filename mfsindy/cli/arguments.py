"""The flags of each subcommand. Nothing numerical may be imported here, so that help is instant."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path

from mfsindy import __version__


def _split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def build_parser() -> ArgumentParser:
    """Return the parser of `mfsindy` and its subcommands. Hydra parses the arguments of `train`."""
    main = ArgumentParser(
        prog="mfsindy",
        description="Find the differential equation behind noisy, sparse, multi-fidelity data.",
    )
    main.add_argument("--version", action="version", version=f"mfsindy {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        # No abbreviated flags: a later flag would make a script's abbreviation ambiguous.
        return commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
        )

    _add_discover_flags(command("discover", "find the law behind your own files"))
    command("train", "run from Hydra configs, as in: train experiment=lorenz seed=3")
    _add_simulate_flags(command("simulate", "integrate a discovered law"))
    _add_suggest_flags(command("suggest", "say where to measure next"))
    _add_export_flags(command("export", "write a law as Python, SBML or LaTeX"))
    gather = command("gather", "collect a sweep into a table and a plot")
    gather.add_argument(
        "folder", type=Path, metavar="DIR", help="the sweep's folder; gets sweep.csv and sweep.png"
    )
    return main


def _add_discover_flags(command: ArgumentParser) -> None:
    command.add_argument(
        "files", nargs="+", metavar="FILE", help="several files are independent runs of one system"
    )
    _add_data_flags(command)
    _add_measurement_flags(command)
    _add_law_flags(command)
    _add_library_flags(command)
    _add_method_flags(command)


def _add_data_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("data (inferred where not given)").add_argument
    add("--low", action="append", metavar="FILE", help="a lower fidelity level; repeat, lowest first")
    add("--time", metavar="NAME", help="the time column or array")
    add("--dt", type=float, metavar="STEP", help="the time between samples, where the data has no times")
    add("--space", type=_split_names, metavar="A,B", help="the space coordinates; '' for none")
    add(
        "--states",
        type=_split_names,
        metavar="A,B",
        help="the states to find equations for; NEW=OLD renames one",
    )
    add(
        "--inputs", type=_split_names, metavar="A,B", help="known inputs or fields, which may appear in terms"
    )
    add("--run", metavar="NAME", help="the column that labels runs")
    add("--axes", type=_split_names, metavar="t,x", help="the order of an array's axes; each is a coordinate")
    add(
        "--missing",
        action="extend",
        type=_split_names,
        metavar="A,B",
        help="further cell values that mean no sample, as in --missing=-1,lost; '' keeps even -999 as data",
    )
    add("--long", metavar="NAMES=VALUES", help="a column that names quantities, and that of their values")
    add(
        "--positions",
        action="extend",
        type=_split_names,
        metavar="T1=0,T2=5",
        help="columns that are the probes of one field, with their positions; or the positions alone",
    )
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    add("--dates", metavar="ORDER", help="dmy or mdy, for dates such as 01/02/2024")
    add(
        "--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h, d, month or yr, for dates and clock times"
    )
    add("--encoding", metavar="NAME", help="of a text file")
    add("--sheet", metavar="NAME", help="of a workbook")


def _add_measurement_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("measurement (chosen from the data where not given)").add_argument
    add(
        "--noise",
        type=_split_names,
        metavar="A,B",
        help="of white, relative, heavy, slow, rounded, process, growing, runs; or correlated, offsets",
    )
    add(
        "--sigma",
        action="append",
        metavar="STATE=COLUMN",
        help="known standard deviations, or one number; repeatable",
    )
    add("--hold", type=_split_names, metavar="A,B", help="inputs that are held from each sample to the next")
    add(
        "--angles",
        type=_split_names,
        metavar="A,B",
        help="wrapped angles, in radians or degrees; '' for none",
    )
    add(
        "--low-shares",
        type=_split_names,
        metavar="A,B",
        help="what each lower level shares with the data: field, set-up, nothing or auto",
    )


def _add_law_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("what is known of the law").add_argument
    add(
        "--equation",
        dest="equations",
        action="append",
        metavar="'LHS = RHS'",
        help="as in 'I_t = b*S*I - g*I + ?', where ? is discovered; a state without a column is unmeasured",
    )
    add(
        "--param",
        dest="params",
        action="append",
        metavar="NAME[=START][:LOW..HIGH]",
        help="a number to fit, in an equation or a term; it needs no start",
    )
    add(
        "--per-run",
        action="extend",
        type=_split_names,
        metavar="A,B",
        help="parameters that differ from run to run",
    )
    add(
        "--initial",
        action="append",
        metavar="STATE=VALUE",
        help="a known start: a number, a parameter or an input",
    )
    add(
        "--observe",
        action="append",
        metavar="'COLUMN = a + b'",
        help="a column that measures a function of the states",
    )
    add("--conserve", action="append", metavar="'S + I + R'", help="a sum of states that stays constant")
    add(
        "--discrete",
        action="store_true",
        default=None,
        help="find a map, x_next = f(x), from each sample to the next",
    )


def _add_library_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("candidate terms").add_argument
    add("--degree", type=int, metavar="N", help="the highest degree of a term")
    add(
        "--derivatives",
        type=int,
        metavar="N",
        help="the highest space derivative; with --degree, all their monomials",
    )
    add("--time-order", type=int, metavar="N", help="2 puts u_tt on the left")
    add(
        "--term",
        dest="terms",
        action="append",
        metavar="TERM",
        help="one more candidate, as in 'sin(theta)'; repeatable",
    )
    add(
        "--functions",
        action=BooleanOptionalAction,
        help="search beyond polynomials (default: for a series, unless --degree is given)",
    )
    add("--harmonics", type=int, metavar="N", help="add sin and cos of each state, up to this multiple")
    add("--explicit", type=_split_names, metavar="t,x", help="coordinates that may appear in terms")
    add("--force", action="append", metavar="[LHS:]TERM", help="keep a term in; repeatable")
    add("--exclude", action="append", metavar="[LHS:]TERM", help="leave a term out; repeatable")
    add("--fix", action="append", metavar="[LHS:]TERM=VALUE", help="hold a coefficient; repeatable")


def _add_method_flags(command: ArgumentParser) -> None:
    add = command.add_argument_group("method and output").add_argument
    add("--method", choices=["joint", "paper"], help="joint is the default; paper stops after STWLS")
    add("--out", type=Path, metavar="DIR", help="the output folder (default: outputs/<date and time>)")
    add("--overwrite", action="store_true", default=None, help="replace an earlier result in it")
    add("--checkpoint", metavar="DIR", help="use the surrogates of an earlier run on the same data")
    add("--json", action="store_true", help="print result.json and nothing else on standard output")
    add("--seed", type=int, metavar="N", help="of subsampling and random starts (default: 0)")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a Hydra override, as in kernel=matern; repeatable",
    )
    add("--config-dir", type=Path, metavar="DIR", help="a folder of your own configs")


def _add_output_file_flags(command: ArgumentParser, metavar: str = "FILE.csv") -> None:
    command.add_argument("--out", type=Path, metavar=metavar, help="default: standard output")
    command.add_argument("--overwrite", action="store_true", help="replace that file")


def _add_export_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("folder", type=Path, metavar="DIR", help="the output folder of a discovery")
    add("--to", choices=["python", "sbml", "latex"], required=True)
    add(
        "--run",
        type=int,
        metavar="N",
        help="whose start and parameters (default: run 0's start, and the means)",
    )
    _add_output_file_flags(command, "FILE")


def _add_suggest_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("folder", type=Path, metavar="DIR", help="the output folder of a discovery")
    add("--count", type=int, metavar="N", help="how many (default: 10 points, or 1 run)")
    add(
        "--what",
        choices=["points", "runs"],
        help="points within the runs so far, or initial states of other runs (the default for an ODE)",
    )
    _add_output_file_flags(command)


def _add_simulate_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("folder", type=Path, metavar="DIR", help="the output folder of a discovery")
    add(
        "--initial",
        metavar="a=1,b=0",
        help="numbers, or for a PDE expressions in x (default: the denoised data)",
    )
    add(
        "--until",
        type=float,
        metavar="T",
        help="the last time (default: the data's); the first is the data's",
    )
    _add_output_file_flags(command)
    add(
        "--input",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="as in 'F=sin(t)' (default: the data's); repeatable",
    )
    add(
        "--boundary",
        choices=["auto", "periodic", "data"],
        default="auto",
        help="of a PDE; auto is periodic if the data is",
    )
    add(
        "--bands", action="store_true", help="add 95%% bands from the errors, the noise and other likely laws"
    )
    add("--points", type=int, metavar="N", help="how many times to write")
    add("--run", type=int, default=0, metavar="N", help="the run that defaults come from, counted from 0")
