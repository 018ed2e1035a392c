# One cmocka program for each name, from test_NAME.c.
unit_tests = [
  'common',
  'map',
  'match',
  'posix',
  'vcdiff',
]
foreach name : unit_tests
  test(name,
    executable('test_' + name, 'test_' + name + '.c',
      dependencies: [core, cmocka], build_by_default: false),
    suite: 'unit', timeout: 300)
endforeach
