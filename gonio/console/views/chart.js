// An ECharts chart that replaces its options whole. NiceGUI's own merges them, and so would keep
// the axes and curves of the last run.
import { echarts } from "nicegui-echart";

// ECharts would take a string for HTML, so a tooltip is an element that holds plain text.
function tooltipElement(marker) {
  const element = document.createElement("div");
  element.innerText = marker.data.description;
  return element;
}

// Draws one item [x, low, high] of a custom series as a vertical line with a cap at each end.
function errorBar(_, api) {
  const [[x, y1], [, y2]] = [1, 2].map((end) => api.coord([api.value(0), api.value(end)]));
  const d = `M${x} ${y1}V${y2}M${x - 3} ${y1}h6M${x - 3} ${y2}h6`;
  return { type: "path", shape: { d }, style: { stroke: api.visual("color"), fill: "none" } };
}

export default {
  props: { options: String, empty: String },
  emits: ["pick"],
  template: `<div class="chart"><div ref="chart"></div><p v-if="!options" class="empty">{{ empty }}</p></div>`,
  watch: {
    options() {
      this.draw();
    },
  },
  mounted() {
    this.observer = new ResizeObserver(() => (this.chart ? this.chart.resize() : this.draw()));
    this.observer.observe(this.$el);
  },
  unmounted() {
    this.observer.disconnect();
    this.chart?.dispose();
  },
  methods: {
    draw() {
      if (!this.chart) {
        if (!this.$el.clientWidth) return; // hidden; the observer draws it once it has a size
        this.chart = echarts.init(this.$refs.chart);
        this.chart.on("click", ({ data }) => {
          if (data.point !== undefined) this.$emit("pick", data.point);
        });
      }
      const options = JSON.parse(this.options || "{}");
      // JSON cannot carry functions, so they are added here.
      for (const series of options.series ?? []) {
        if (series.type === "custom") series.renderItem = errorBar;
      }
      const tooltip = { confine: true, formatter: tooltipElement, extraCssText: "max-width: 340px; white-space: normal" };
      const legend = options.legend && { ...options.legend, selectedMode: false };
      this.chart.setOption({ ...options, legend, tooltip, animation: false }, { notMerge: true });
    },
  },
};
