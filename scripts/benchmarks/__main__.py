import importlib
import os
import sys

from raybeam.results.manifest import this_machine

NAMES = ("cyclic", "single", "lbfgs", "conic", "growth", "run", "optimum")

chosen = sys.argv[1:] or NAMES[:-1]
if unknown := set(chosen) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES)}.")
machine = this_machine()
print(machine["processor"], f"({machine['cores']} cores);", machine["versions"])
cores = os.sched_getaffinity(0)
for name in chosen:
    os.sched_setaffinity(0, cores if name == "run" else {min(cores)})
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {name}: {module.__doc__}\n", flush=True)
    module.main()
