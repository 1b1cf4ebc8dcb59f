"""For each format, reading all that a file holds, and putting it into a new file.

Everything gets one of three fates. It goes into a field of `Metadata`, and is updated; or into
its `parts`, and is carried over; or into its `unread`, and is named in a warning.
"""
