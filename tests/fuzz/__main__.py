"""One target under atheris. scripts/fuzz describes the arguments."""

import hashlib
import random
import sys
import traceback
from pathlib import Path

import atheris

# The hook stays on, since the package imports most of its modules on first use.
if len(sys.argv) > 2:
    atheris.instrument_imports(include=["hsmsign"], exclude=["hsmsign.testing"]).__enter__()

from hsmsign.testing import Pki
from tests.fuzz import mutations, seeds, targets


def prepared(folder):
    """The seeds are kept, since the inputs that grew from them lead to the same root."""
    if not (folder / "seeds").exists():
        with Pki(folder) as pki:
            for name, made in seeds.make(pki).items():
                (folder / "seeds" / name).mkdir(parents=True)
                for number, seed in enumerate(made):
                    (folder / "seeds" / name / f"{number:02}").write_bytes(seed)
    stored = {
        each.name: [seed.read_bytes() for seed in sorted(each.iterdir())]
        for each in (folder / "seeds").iterdir()
    }
    return targets.Targets(folder / "root.pem", stored, folder)


def noting(target, findings):
    """Keep one input for each place that raises, and go on: the first fault hides the others."""

    def run(data):
        try:
            target(data)
        except Exception as fault:
            last = traceback.extract_tb(fault.__traceback__)[-1]
            name = f"{type(fault).__name__}-{Path(last.filename).stem}-{last.lineno}"
            if not (findings / name).exists():
                (findings / name).write_bytes(data)
                (findings / f"{name}.txt").write_text(traceback.format_exc(), errors="replace")

    return run


def mutate(data, most, seed):
    chance = random.Random(hashlib.sha256(data).digest() + seed.to_bytes(8))
    if chance.random() < 0.3:
        return atheris.Mutate(data, most)
    return mutations.mutated(data, chance)[:most]


def main(folder, name=None, seconds=None):
    folder = Path(folder)
    everything = prepared(folder)
    if name is None:
        return print(*targets.NAMES)
    corpus, findings = folder / "corpus" / name, folder / "findings" / name
    for each in (corpus, findings):
        each.mkdir(parents=True, exist_ok=True)
    options = {
        "max_total_time": seconds,
        "max_len": 20_000 if name not in ("uri", "typed", "card") else 2_000,
        "timeout": 120,
        "report_slow_units": 120,
        "rss_limit_mb": 1024,
        "artifact_prefix": f"{findings}/",
        "print_final_stats": 1,
    }
    flags = [f"-{option}={value}" for option, value in options.items()]
    arguments = [sys.argv[0], *flags, str(corpus), str(folder / "seeds" / name)]
    atheris.Setup(arguments, noting(getattr(everything, name), findings), custom_mutator=mutate)
    return atheris.Fuzz()


main(*sys.argv[1:])
