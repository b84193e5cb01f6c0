"""A SunSpec Modbus TCP server, through which the site's energy management system (EMS) reads and controls it.

`points` lists the registers, `values` fills them from a snapshot, `device` holds them and takes the EMS's
writes, and `server` does the networking.
"""
