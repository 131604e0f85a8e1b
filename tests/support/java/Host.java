import java.io.BufferedReader;
import java.io.ByteArrayOutputStream;
import java.io.InputStreamReader;
import java.lang.reflect.InvocationTargetException;
import java.net.URL;
import java.net.URLClassLoader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.Security;
import java.util.Base64;
import javax.tools.ToolProvider;
import org.bouncycastle.jce.provider.BouncyCastleProvider;

/**
 * Runs commands from standard input, one a line: a class name and its arguments in base64.
 *
 * <p>A command is a public class in this folder with `public static String run(byte[][] args)`.
 * It is compiled on first use. The answer is "done", "refused" (it threw an exception) or
 * "broken" (it can't run), and then its text in base64.
 */
public class Host {
    public static void main(String[] folders) throws Exception {
        Security.addProvider(new BouncyCastleProvider());
        Path sources = Path.of(folders[0]), classes = Path.of(folders[1]);
        var loader = new URLClassLoader(new URL[] {classes.toUri().toURL()});
        var input = new BufferedReader(new InputStreamReader(System.in));
        var output = System.out;
        System.setOut(System.err);
        for (String line; (line = input.readLine()) != null; ) {
            String[] words = line.split(" ", -1);
            byte[][] args = new byte[words.length - 1][];
            for (int i = 0; i < args.length; i++) {
                args[i] = Base64.getDecoder().decode(words[i + 1]);
            }
            String outcome = "done", text;
            try {
                compile(words[0], sources, classes);
                var run = loader.loadClass(words[0]).getMethod("run", byte[][].class);
                text = String.valueOf(run.invoke(null, (Object) args));
            } catch (InvocationTargetException thrown) {
                outcome = thrown.getCause() instanceof Error ? "broken" : "refused";
                text = describe(thrown.getCause());
            } catch (Exception failure) {
                outcome = "broken";
                text = describe(failure);
            }
            byte[] encoded = text.getBytes(StandardCharsets.UTF_8);
            output.println(outcome + " " + Base64.getEncoder().encodeToString(encoded));
            output.flush();
        }
    }

    static void compile(String name, Path sources, Path classes) {
        if (Files.exists(classes.resolve(name + ".class"))) {
            return;
        }
        var messages = new ByteArrayOutputStream();
        int status = ToolProvider.getSystemJavaCompiler().run(
            null, messages, messages, "-proc:none", "-encoding", "UTF-8",
            "-cp", System.getProperty("java.class.path"), "-sourcepath", sources.toString(),
            "-d", classes.toString(), sources.resolve(name + ".java").toString());
        if (status != 0) {
            throw new IllegalStateException(messages.toString());
        }
    }

    static String describe(Throwable thrown) {
        return thrown + (thrown.getCause() == null ? "" : " <- " + describe(thrown.getCause()));
    }
}
