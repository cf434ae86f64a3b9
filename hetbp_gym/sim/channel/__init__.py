"""The radio channel: each link's rate in a slot, and whether a transmission succeeds.

Arrays of shape (K, L) have an entry for each radio of each of the L links. K is 1, except under a
policy that pools a device's radios into one link. In this package, the argument `radio` of a kernel
is an index along K.
"""
