import argparse

from benchmarks.orchestration import schedules, simulated, volume
from benchmarks.orchestration.engines import ENGINES

PARTS = ("schedule", "throughput", "methods", "volume", "simulated", "parallelism", "stragglers")


def main() -> None:
    parser = argparse.ArgumentParser(description="What the engine costs, beside its peers.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--engine", action="append", choices=ENGINES, help="only these")
    options = parser.parse_args()
    engines = options.engine or list(ENGINES)
    for part in options.parts or PARTS:
        match part:
            case "schedule":
                schedules.independent(engines)
            case "throughput":
                schedules.throughput(engines)
            case "methods":
                schedules.methods()
            case "volume":
                volume.volume()
            case "simulated":
                simulated.independent()
            case "parallelism":
                simulated.adaptive()
            case "stragglers":
                simulated.stragglers()
            case _:
                parser.error(f"no such part: {part}")


if __name__ == "__main__":
    main()
