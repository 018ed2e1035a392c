core_sources += files(
  'tree.c',
)
subdir('store')
