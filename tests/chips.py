"""Records a run through Python's public calls, and replays it on an emulated Cortex-M."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from learnrmpc.control.tube.request import Request
from learnrmpc.export.example import RecordedStep
from learnrmpc.export.sources import Captions, sources

PROGRAMS = ("arm-none-eabi-gcc", "qemu-system-arm")
BOARD = Path(__file__).parent / "export" / "board" / "board.c"
# QEMU's machine and gcc's flags. The M4's FPU has no doubles, so there they are done in software.
CHIPS = {
    "M7": ("mps2-an500", ["-mcpu=cortex-m7", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-mthumb"]),
    "M4": ("mps2-an386", ["-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-mthumb"]),
}
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]


class Replay(NamedTuple):
    """Sizes are in bytes. `needs` are the symbols that the controller's object file leaves undefined."""

    difference: float
    instructions: np.ndarray
    stack: int
    ram: int
    code: int
    data: int
    needs: set


def output(*command, **keywords):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **keywords)
    if done.returncode or done.stderr:
        raise RuntimeError(f"{' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def recorded(mpc, y, u_wanted=None, **given):
    """One step of `mpc`, as the export's replay takes it, and its plan."""
    plan = mpc.solve(y, **given) if u_wanted is None else mpc.solve(y, u_wanted, **given)
    status = int(plan.stored) if plan.certified else 2
    arrays = {key: np.array(value, float) for key, value in given.items()}
    request = Request(wanted=None if u_wanted is None else np.array(u_wanted, float), **arrays)
    return RecordedStep(y, request, status, plan.input), plan


def write(mpc, steps, folder, name="chip", wished=None):
    """An export that replays `steps` in place of its own example. Returns its footprint."""
    wished = np.ones((1, mpc.plant.n_states), bool) if wished is None else wished
    files, needs = sources(mpc, name, wished, steps, Captions())
    for path, data in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(data)
    return needs


def replay(folder, chip, flags=("-std=c99", "-O2")):
    """Build the export "chip" in `folder`, and run it. The image stays there, as M7.elf or M4.elf."""
    machine, target = CHIPS[chip]
    gcc = ["arm-none-eabi-gcc", *target, *flags]
    output(*gcc, *STRICT, "-c", "chip.c", cwd=folder)
    link = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--wrap=chip_step", "-lm"]
    output(*gcc, "-I.", BOARD, "chip_replay.c", "chip.o", *link, "-o", f"{chip}.elf", cwd=folder)
    qemu = ["qemu-system-arm", "-M", machine, "-nographic", "-nic", "none", "-semihosting"]
    command = [*qemu, "-icount", "shift=0", "-kernel", f"{chip}.elf"]
    printed = subprocess.run(  # it warns that the board's network card is not connected
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600, check=True
    ).stdout
    *steps, (ram, difference) = (line.split() for line in printed.splitlines())
    instructions, stack = np.array(steps, int).T
    sections = [line.split() for line in output("arm-none-eabi-size", "-A", folder / "chip.o").splitlines()]
    sizes = {line[0]: int(line[1]) for line in sections if len(line) == 3 and line[1].isdecimal()}
    if sizes[".data"] or sizes[".bss"]:
        raise RuntimeError("The controller has variables outside its state.")
    needs = set(output("arm-none-eabi-nm", "-u", folder / "chip.o").split()) - {"U"}
    code, data = sizes[".text"], sizes[".rodata"]
    return Replay(float(difference), instructions, int(stack.max()), int(ram), code, data, needs)
