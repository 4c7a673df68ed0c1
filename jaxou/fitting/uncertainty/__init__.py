"""The error bars of a fit, and the tests of its assumptions."""
