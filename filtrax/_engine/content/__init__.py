"""Know a program by what it computes, and remember it by that.

Tracing freezes whatever a user's function reads into the compiled code, so the function's
identity is no safe key: a global may have changed since. Nor is it a useful one, as a cell
that is run again, or another process, makes a new object for the same mathematics.

So at every call the user's own functions are traced again, which takes a millisecond
each. filtrax's code around them cannot have changed, and is traced only once.

`outline` takes a tree apart into its arrays, the user's parts, and the rest. `probes`
watches and traces those parts, and `digests` names a trace. `traces` puts these together,
and `compiling` builds the package's `jit` on it. `store` keeps results on disk.
"""
