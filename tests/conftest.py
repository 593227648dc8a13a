def pytest_configure(config):
    # The process that only hands the tests out would keep its workers waiting while it loads torch.
    if not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("tests.fixtures")
