"""`auto`'s search over histories, for phase noise, cold starts and learning online.

It keeps as many histories as the pilots leave in doubt: dozens while it acquires, and one or two
on the track. Arrays that change size suit NumPy, so this package is not compiled.
"""
