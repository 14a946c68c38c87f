"""One stress clock for every path model: a unit ages at the rate exp(sum of beta * x).

A model is fitted on the clock of a pilot estimate, from which Stan samples beta's departure. Its
law then runs on equivalent time at a reference stress, and knows nothing of stress. A unit's group
is one more x, so groups differ in speed on the same clock.
"""
