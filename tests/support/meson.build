support = declare_dependency(dependencies: core)
