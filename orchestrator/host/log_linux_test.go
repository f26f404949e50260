package host

import (
	"os"
	"path/filepath"
	"testing"
)

func TestLogIsSetAsideWhileItIsWritten(t *testing.T) {
	path := filepath.Join(t.TempDir(), logFile)
	log := rotatingLog{must(openLog(path)), path}
	defer log.file.Close()
	for range 3 {
		must(log.Write(make([]byte, logLimit)))
	}
	must(log.Write([]byte("line\n")))
	must(log.file.WriteString("panic\n"))
	if now, old := must(os.ReadFile(path)), must(os.Stat(path+".old")); string(now) != "line\npanic\n" || old.Size() != logLimit {
		t.Errorf("the log has %d bytes, and the one before %d", len(now), old.Size())
	}
}
