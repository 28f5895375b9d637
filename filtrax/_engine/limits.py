"""The sizes at which the engine changes how it writes a computation, or gives it up.

Written out, with a node for each number, a computation runs fastest: its zeros vanish and
its entries stay in registers. But compiling it takes time in proportion. Each limit here
says where a loop, or XLA, becomes the better choice. None changes a result but by
rounding. How work is shared among cores and threads is tuned beside each device's code.
"""

# Arrays, in entries.
# Always worth a node each. It is a covariance of 16 states.
SMALL = 256
# Still worth a node each if it comes from small arrays, whose zeros it then keeps.
MEDIUM = 1000
# The most that a rule with no way to loop may write out, before the work goes to XLA.
MOST_WRITTEN_OUT = 4096
# The most that one round copies, in a loop over a large array. It bounds the loop's code.
WIDEST_ROW = 160
# A look-up among so few is a chain of selects, which beats a trip through memory.
FEW_CHOICES = 8
# A scatter takes a select for each entry and update. Past this it loops over the updates.
MOST_SELECTS = 1024

# Products of arrays that lie in memory.
# A sum of more terms runs over rows of data, not over a state, and becomes a loop.
LONGEST_SUM = 80
# With more multiplications than two small square matrices take, it is done in tiles.
MOST_MULTIPLICATIONS = 16 * SMALL

# Control flow.
# Entries that all the rounds of a scan may write together, and still be unrolled.
MOST_UNROLLED = 512
# A longer scan that carries nothing is a map over an array, such as a cloud of particles.
LONG_MAP = 32
# Entries that a branch may write and be worked out regardless, which beats a jump.
CHEAP_BRANCH = 64

# Whole programs.
# Nodes built, of which not all turn out to be needed. A kernel of more is slow to compile.
MOST_NODES = 150_000
# Likewise for a graph that XLA is to fuse. Beyond it, whole arrays compile much sooner.
MOST_FUSED_NODES = 60_000
# Operations. To vectorise more along the rows of a matrix, LLVM takes half a minute.
MOST_VECTORISED = 40_000
# Operations. Fewer are optimised in half a second, and so need no draft beforehand.
LEAST_DRAFTED = 5000
# How often each operation may run in a draft. Optimising would pay at ten times as often,
# but a call is seldom made only once.
MOST_DRAFT_ROUNDS = 3000
# Operations. Beyond this a draft may run for longer, as LLVM's time grows faster than the
# code: it takes two seconds here, and over a minute at five times the size.
SLOW_TO_OPTIMISE = 25_000
# Entries written by work that all paths share. Up to here, it is quicker to compile it
# into the kernel than to call it apart.
LIGHT_SHARED_WORK = 1024
# Entries written by such work beyond which XLA compiles it in less time than we do.
HEAVIEST_STAGE = 30_000
# Operations in one path. At a GPU's clock, one thread would need minutes for more.
LONGEST_GPU_PATH = 2**34

# Gradients.
# Rows whose states fit in the cache. A longer run recomputes them from checkpoints.
ROWS_IN_CACHE = 1024
# Entries of gradient worth storing, where each path has a loss of its own.
MOST_SLOPES = 2**20
