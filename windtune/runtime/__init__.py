"""What any command needs of its machine: processes, devices, files, time and users' code."""
