// A table. Vue writes every cell as text, so markup in a sample's name cannot take effect.
//
// A row has a `key`, which the events carry, and its `cells`. It may also have:
//   title      a tooltip
//   severity   "warning" or "fault", which colours its text
//   indicator  a status dot before the first cell: "good", "busy", "warning", "fault" or "off"
//   colour     a dot of this colour instead, as in a legend
//   ticked     a checkbox in this state, which emits "toggle"
//   bar        a bar of this length, from 0 to 1
//   actions    buttons as {name: symbol}, which emit "action"
// A click on the row itself emits "pick".
export default {
  props: { columns: Array, rows: Array, selected: [String, Number], empty: String },
  emits: ["pick", "toggle", "action"],
  template: `
    <div class="rows">
      <table v-if="rows.length">
        <thead v-if="columns.length"><tr><th v-for="name in columns">{{ name }}</th></tr></thead>
        <tbody>
          <tr v-for="row in rows" :key="row.key" :title="row.title"
              :class="[row.severity, {chosen: row.key === selected}]" @click="$emit('pick', row.key)">
            <td v-if="row.ticked !== undefined" @click.stop>
              <input type="checkbox" aria-label="Overlay" :checked="row.ticked"
                     @click.prevent="$emit('toggle', row.key)">
            </td>
            <td v-for="(cell, column) in row.cells">
              <i v-if="row.indicator && column === 0" class="indicator" :class="row.indicator"></i>
              <i v-if="row.colour && column === 0" class="indicator" :style="{background: row.colour}"></i>
              {{ cell }}
            </td>
            <td v-if="row.bar !== undefined" class="bar"><i :style="{width: 100 * row.bar + '%'}"></i></td>
            <td v-if="row.actions" class="actions">
              <button v-for="(symbol, name) in row.actions" :title="name" :aria-label="name"
                      @click.stop="$emit('action', [name, row.key])">{{ symbol }}</button>
            </td>
          </tr>
        </tbody>
      </table>
      <p v-else class="empty">{{ empty }}</p>
    </div>`,
};
