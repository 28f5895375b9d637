"""The parts of JAX that may change from version to version.

JAX promises no stability for the names and parameters of its primitives, nor for the classes
that hold a trace. What differs between the supported versions is dealt with in this folder,
so that a new version changes it and no rule.
"""
