# mount(8) looks for its helpers in /sbin alone, so a system-wide install puts them there.
system_wide = get_option('prefix') in ['/usr', '/usr/local']
foreach helper : ['mount.fuse.deltafs', 'umount.fuse.deltafs']
  configure_file(input: helper + '.sh', output: helper,
    configuration: {'bindir': get_option('prefix') / get_option('bindir')},
    install_dir: system_wide ? '/sbin' : get_option('sbindir'), install_mode: 'rwxr-xr-x')
endforeach
