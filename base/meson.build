core_sources += files(
  'tree.c',
)
