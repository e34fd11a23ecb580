"""Coverage-guided fuzzing: python tests/fuzz.py TARGET [libFuzzer flags, such as -max_total_time=60]"""

import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["stillwire"]):
    import parser_targets

    from stillwire import StillwireError
    from stillwire.common.schemes import codeblock, orb, polyphase, scatter  # noqa: F401 - to be instrumented


def main():
    seeds = parser_targets.seeds()
    targets = {target.__name__: target for target in seeds}
    if len(sys.argv) < 2 or sys.argv[1] not in targets:
        sys.exit(f"{__doc__}\nTargets: {' '.join(targets)}")
    target = targets[sys.argv[1]]

    def one_input(data):
        with suppress(StillwireError):
            target(data)

    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds[target]):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, "-timeout=20", *sys.argv[2:]], one_input)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
