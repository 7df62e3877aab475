"""Every size limit. Past one, learnrmpc refuses before it allocates."""

from learnrmpc.errors import InputError

MAX_STATES = 200  # of a controller's plant, and as many outputs
MAX_INPUTS = 100
MAX_TERMS = 200
MAX_FEATURES = 3  # states and inputs that one term may depend on
MAX_NODES = 2_000_000  # in the table of one term
MAX_CELLS = 1_000_000  # in the state grid of `tighten`
MAX_FACETS = 200_000  # of W(x) as a polytope
MAX_DELAY = 50  # steps between returning an input and its effect
MAX_HORIZON = 300
MAX_EFFORT = 1_000  # certificates in one step
MAX_QP_ENTRIES = 50_000_000  # horizon² · (constraints + states) · (inputs + unknown terms)
MAX_STEPS = 1_000_000  # of one simulation
MAX_INVARIANT_STEPS = 2_000  # of an invariant-set iteration
MAX_EXACT_SAMPLES = 10_000  # without a `domain`
MAX_SAMPLES = 20_000_000
MAX_RANK = 2_000  # points of the low-rank path
MAX_WINDOW = 128  # steps in one window of labels
MAX_SIDES = 64  # that the breaks leave
MAX_SELECTION_ENTRIES = 100_000_000  # samples · count, in `select_samples`
MAX_POINTS = 5_000  # of a coverage study; each worker holds their kernel matrix
MAX_FUNCTIONS = 1_000  # of a coverage study
MAX_REPETITIONS = 10_000_000  # of a coverage study
MAX_FILE_BYTES = 512 * 2**20  # of any file that is read, after decompression
MAX_PROBLEM_BYTES = 2**20  # of a problem file

# No limit: above this, `fit` takes the low-rank path for a smooth kernel with a `domain`.
LOW_RANK_SAMPLES = 3_000


def check_limit(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse a `size` above `limit`. `what` names the argument and the unit."""
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, above the limit of {limit:,}. {remedy}")


def check_model_size(states: int, inputs: int, terms: int, outputs: int = 0) -> None:
    """Refuse a model that is too large to design for. `Plant` does not, so that any saved W opens."""
    check_limit("The number of states", states, MAX_STATES, "Reduce the model, or split the plant.")
    check_limit("The number of inputs", inputs, MAX_INPUTS, "Split the plant.")
    check_limit("The number of unknown terms", terms, MAX_TERMS, "Join terms that push in one direction.")
    check_limit("The number of outputs", outputs, MAX_STATES, "Leave out some sensors.")
