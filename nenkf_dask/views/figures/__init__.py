"""The figures of the report and of the live page.

``selection`` turns a dataset into charts, which are small plain data and can be sent to a scheduler that cannot see the
store. ``panels`` gathers charts into figures. ``drawing`` turns a chart into a Bokeh plot, and ``printing`` turns a
figure into a file, with Matplotlib.
"""
