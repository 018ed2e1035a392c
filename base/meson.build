core_sources += files(
  'tree.c',
)
subdir('archive')
subdir('posix')
subdir('store')
