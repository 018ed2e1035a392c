core_sources += files(
  'tree.c',
)
subdir('posix')
subdir('store')
