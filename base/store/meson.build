core_sources += files(
  'driver.c',
  'file.c',
  'store.c',
)
