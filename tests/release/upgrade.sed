# The upgrade steps of CHANGELOG.md that a compiler can see, as edits to a program that was written for the last release.

# `RefreshTask` is gone.
s/ RefreshTask,//
s/RefreshTask/secondhand::Task/g

# `LinkedCache` is gone.
s/ LinkedCache,//
s/LinkedCache/secondhand::Cache/g

# Writes and `clear` are published, through any handle.
s/\.publish_(writes|clears|from_any_handle)\(\)//g

# `on_removal_async` takes no length.
s/on_removal_async\(([^,()]+), /max_queued_notices(\1).on_removal_async(/
