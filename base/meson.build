core_sources += files(
  'base.c',
  'tree.c',
)
subdir('archive')
subdir('hashed')
subdir('posix')
subdir('store')
